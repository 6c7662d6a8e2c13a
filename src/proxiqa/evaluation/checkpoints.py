"""CompressAI checkpoints, coded as its own ``compressai.utils.eval_model`` codes them."""

import hashlib
import io
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from compressai.ops import compute_padding
from compressai.registry import MODELS
from compressai.zoo.pretrained import load_pretrained

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.evaluation.coders import Coder
from proxiqa.io.images import to_pixels, to_tensor
from proxiqa.io.tensor_files import foreign_weights
from proxiqa.runtime.plugins import load_plugins, source_digest

_MULTIPLE = 64
_WRAPPERS = ("network", "model_state_dict")  # beside state_dict, the keys under which its scripts keep the weights


def _fit(architecture: str, state: dict[str, Any]) -> Any:
    """Of the weights under today's names, or else under those of older releases."""
    with suppress(RuntimeError, KeyError):
        return MODELS[architecture].from_state_dict({key.removeprefix("module."): state[key] for key in state})
    return MODELS[architecture].from_state_dict(load_pretrained(state))


def _load(architecture: str, path: Path) -> tuple[str, Any]:
    """With no architecture named, it is the only one that the weights fit."""
    known = [name for name, kind in MODELS.items() if hasattr(kind, "from_state_dict") and "vbr" not in name]
    with foreign_weights(path, architecture or "a CompressAI model") as state:
        state = next((state[key] for key in _WRAPPERS if key in state), state)  # type: ignore[misc]
        if architecture:
            return architecture, _fit(architecture, state)
        fitting = {}
        for name in known:
            with suppress(Exception):  # a wrong architecture fails in any way
                fitting[name] = _fit(name, state)
    if len(fitting) != 1:
        found = f"fit {' and '.join(fitting)}" if fitting else "fit none of CompressAI's fixed-rate image models"
        raise ProxiqaError(
            f"the weights in {path} {found}; give ARCHITECTURE:{path}, and for a model of your own also its module in "
            "PROXIQA_PLUGINS"
        )
    return next(iter(fitting.items()))


def _length(strings: Any) -> int:
    return len(strings) if isinstance(strings, bytes) else sum(map(_length, strings))


class Checkpoints(Coder):
    """A point for each ``[ARCHITECTURE:]FILE``, on the CPU. The rate is of the entropy coder's strings alone."""

    def __init__(self, name: str, sources: Sequence[str]) -> None:
        load_plugins()
        self.name, self.settings, self._sources = name, range(len(sources)), sources
        self._networks, self._identities, described = [], [], []
        for source in sources:
            prefix, _, rest = source.partition(":")
            named, path = (prefix, Path(rest).expanduser()) if prefix in MODELS else ("", Path(source).expanduser())
            architecture, network = _load(named, path)
            network.eval().update(force=True)
            digest = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
            self._networks.append(network)
            self._identities.append(f"{architecture} {digest} {source_digest(type(network))}")
            described.append(f"{path} ({architecture}, {digest})")
        self.description = f"{'; '.join(described)}; by CompressAI's own coding, with no header counted"

    @torch.no_grad()
    def encode(self, rgb: np.ndarray, setting: float) -> bytes:
        padding, _ = compute_padding(*rgb.shape[:2], min_div=_MULTIPLE)
        try:
            coded = self._networks[int(setting)].compress(F.pad(to_tensor(rgb).contiguous(), padding))
        except Exception as error:  # the author's code may fail in any way
            raise ProxiqaError(f"its compress failed: {first_line(error)}") from error
        torch.save({key: coded[key] for key in ("strings", "shape")}, file := io.BytesIO())
        return file.getvalue()

    def size(self, data: bytes) -> int:
        return _length(torch.load(io.BytesIO(data), weights_only=True)["strings"])

    @torch.no_grad()
    def decode(self, data: bytes, setting: float, width: int, height: int) -> np.ndarray:
        coded = torch.load(io.BytesIO(data), weights_only=True)
        x_hat = self._networks[int(setting)].decompress(coded["strings"], coded["shape"])["x_hat"]
        return to_pixels(F.pad(x_hat, compute_padding(height, width, min_div=_MULTIPLE)[1]))[0]

    def identity(self, setting: float) -> str:
        return f"{self._identities[int(setting)]} {version('compressai')} {version('torch')}"

    def label(self, setting: float) -> str | float:
        return self._sources[int(setting)]
