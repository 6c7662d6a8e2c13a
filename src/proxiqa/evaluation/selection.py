"""The codecs that a command line names."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.evaluation.anchors import STRONGEST, load_anchor
from proxiqa.evaluation.coders import Coder, Learned
from proxiqa.evaluation.own_anchors import load_own_anchor
from proxiqa.evaluation.tuned import Tuned

_CHECKPOINTS = (".pth.tar", ".pth", ".pt", ".tar")


def _model(argument: str, device: str) -> Coder:
    """``NAME=MODEL[,MODEL...]``, or a model alone, which is then its own name."""
    name, _, listed = (argument, "", "") if Path(argument).exists() else argument.partition("=")
    name, listed = name or listed, listed or name
    if not name:
        raise ProxiqaError("--model needs NAME=MODEL")
    sources = [listed] if Path(listed).exists() else listed.split(",")
    if not all(source.lower().endswith(_CHECKPOINTS) for source in sources):
        return Learned(name, sources, device)
    with needs_extra("a CompressAI checkpoint"):
        from proxiqa.evaluation.checkpoints import Checkpoints

    return Checkpoints(name, sources)


def _anchors(argument: str) -> list[Coder]:
    names = [argument] if Path(argument).is_file() else [name.strip() for name in argument.split(",")]
    return [
        load_own_anchor(Path(name).expanduser()) if name.lower().endswith((".yaml", ".yml")) else load_anchor(name)
        for given in names
        for name in (STRONGEST if given == "strongest" else [given])
    ]


def load_coders(
    models: Sequence[str], anchors: Sequence[str], device: str = "cpu", tuned: Sequence[str] = ()
) -> list[Coder]:
    classical = [anchor for argument in anchors for anchor in _anchors(argument)]
    coders = [*(_model(argument, device) for argument in models), *(Tuned(each, device) for each in tuned), *classical]
    if not coders:
        raise ProxiqaError("there is no codec; give --model, --tuned or --anchor")
    name, uses = Counter(coder.name for coder in coders).most_common(1)[0]
    if uses > 1:
        raise ProxiqaError(f"two codecs are called {name!r}; give each its own name")
    return coders
