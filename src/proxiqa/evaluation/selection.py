"""The codecs that a command line names."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from proxiqa.errors import ProxiqaError
from proxiqa.evaluation.anchors import load_anchor
from proxiqa.evaluation.coders import Coder, Learned


def _learned(argument: str, device: str) -> Learned:
    """``NAME=MODEL[,MODEL...]``, or a model alone, which is then its own name."""
    name, _, sources = argument.partition("=")
    name, sources = name or sources, sources or name
    if not name:
        raise ProxiqaError("--model needs NAME=MODEL")
    return Learned(name, [sources] if Path(sources).exists() else sources.split(","), device)


def load_coders(models: Sequence[str], anchors: Sequence[str], device: str = "cpu") -> list[Coder]:
    classical = [load_anchor(name.strip()) for names in anchors for name in names.split(",")]
    coders = [*(_learned(argument, device) for argument in models), *classical]
    if not coders:
        raise ProxiqaError("there is no codec; give --model or --anchor")
    name, uses = Counter(coder.name for coder in coders).most_common(1)[0]
    if uses > 1:
        raise ProxiqaError(f"two codecs are called {name!r}; give each its own name")
    return coders
