"""The model file: safetensors with the architecture, the training config and a version inside.

Only building a network imports torch, so that describing a model is quick.
"""

import hashlib
import json
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import safetensors.numpy

from proxiqa.coding.container import FINGERPRINT_BYTES
from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.io.tensor_files import Format, plain_tensors
from proxiqa.runtime.plugins import load_plugins

if TYPE_CHECKING:
    from proxiqa.codecs.base import Codec

FORMAT = Format("model", 1)


class Family(NamedTuple):
    #: In ``proxiqa.codecs``. It is imported on demand, because CompressAI is an extra and takes seconds to load.
    module: str
    variable_rate: bool
    portable: bool


BUILT_IN = {
    **{name: Family(name, variable_rate=True, portable=True) for name in ("lite", "standard", "lifting")},
    **dict.fromkeys(("bls", "bmshj", "cheng2020-gmm"), Family("compressai", variable_rate=False, portable=True)),
    **dict.fromkeys(("compressai", "compressai-whole"), Family("compressai", variable_rate=False, portable=False)),
}
_MAX_ARGUMENT = 1024  # keeps a file from asking for a network that fills the memory


@dataclass(frozen=True)
class ModelInfo:
    spec: dict[str, Any]
    fingerprint: str
    config: dict[str, Any]
    written_by: str


def build_codec(spec: dict[str, Any]) -> "Codec":
    """A fresh network from ``Codec.spec``. The spec picks one of the known classes; it cannot name code."""
    import torch

    from proxiqa.codecs.base import Codec

    architecture, arguments = spec["architecture"], spec["arguments"]
    if architecture in BUILT_IN:
        with needs_extra(f"a {architecture} model"):
            import_module(f"proxiqa.codecs.{BUILT_IN[architecture].module}")
    load_plugins()
    if architecture not in Codec.known:
        raise ProxiqaError(f"the architecture {architecture!r} is unknown; name its module in PROXIQA_PLUGINS")
    numbers = [item for value in arguments.values() for item in (value if isinstance(value, list) else [value])]
    if architecture in BUILT_IN and any(isinstance(item, int) and item > _MAX_ARGUMENT for item in numbers):
        raise ProxiqaError(f"the sizes in {arguments} are over the limit of {_MAX_ARGUMENT}")
    with torch.random.fork_rng(devices=[]):
        return Codec.known[architecture](**arguments)


def fingerprint(spec: dict[str, Any], tensors: dict[str, Any]) -> str:
    """The start of a SHA-256 over everything that decoding depends on."""
    digest = hashlib.sha256(json.dumps(spec, sort_keys=True, separators=(",", ":")).encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(np.asarray(tensors[name]).tobytes())
    return digest.hexdigest()[: 2 * FINGERPRINT_BYTES]


def write_model(path: Path, codec: "Codec", config: dict[str, Any]) -> None:
    """Save a codec whose tables are up to date."""
    tensors = plain_tensors(codec.state_dict())
    FORMAT.write(path, tensors, codec=codec.spec, fingerprint=fingerprint(codec.spec, tensors), config=config)


def read_info(path: Path) -> ModelInfo:
    """What a model file says about itself, without reading the weights."""
    with FORMAT.open(path) as fields:
        return ModelInfo(dict(fields["codec"]), fields["fingerprint"], dict(fields["config"]), fields["written_by"])


def read_weights(path: Path) -> tuple[dict[str, np.ndarray], ModelInfo]:
    info = read_info(path)
    with FORMAT.open(path):
        arrays = safetensors.numpy.load_file(path)
        if fingerprint(info.spec, arrays) != info.fingerprint:
            raise ValueError("the weights do not match its fingerprint")
    return arrays, info


def read_model(path: Path) -> tuple["Codec", ModelInfo]:
    import torch

    arrays, info = read_weights(path)
    with FORMAT.open(path):
        codec = build_codec(info.spec)
        codec.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})
    return codec, info
