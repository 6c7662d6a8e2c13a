"""The model file: safetensors with the architecture, the training config and a version inside."""

import hashlib
import json
import os
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from proxiqa import __version__
from proxiqa.codecs.base import Codec
from proxiqa.codecs.container import FINGERPRINT_BYTES
from proxiqa.errors import ProxiqaError, first_line
from proxiqa.files import write_bytes
from proxiqa.plugins import locate

FORMAT = "proxiqa-model"
VERSION = 1

# Imported on demand, because CompressAI takes seconds to load and `lite` does without it.
_MODULES = {"bls": "balle", "bmshj": "balle", "lite": "lite", "compressai": "zoo"}
_MAX_ARGUMENT = 1024  # keeps a file from asking for a network that fills the memory


@dataclass(frozen=True)
class ModelInfo:
    spec: dict[str, Any]
    fingerprint: str
    config: dict[str, Any]
    written_by: str


def build_codec(spec: dict[str, Any]) -> Codec:
    """A fresh network from ``Codec.spec``. The spec picks one of the known classes; it cannot name code."""
    architecture, arguments = spec["architecture"], spec["arguments"]
    if architecture in _MODULES:
        import_module(f"proxiqa.codecs.{_MODULES[architecture]}")
    for plugin in filter(None, os.environ.get("PROXIQA_PLUGINS", "").split(",")):
        locate(plugin)
    if architecture not in Codec.known:
        raise ProxiqaError(f"the architecture {architecture!r} is unknown; name its module in PROXIQA_PLUGINS")
    numbers = [item for value in arguments.values() for item in (value if isinstance(value, list) else [value])]
    if architecture in _MODULES and any(isinstance(item, int) and item > _MAX_ARGUMENT for item in numbers):
        raise ProxiqaError(f"the sizes in {arguments} are over the limit of {_MAX_ARGUMENT}")
    with torch.random.fork_rng(devices=[]):
        return Codec.known[architecture](**arguments)


def tensors_of(codec: Codec) -> dict[str, Tensor]:
    return {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in codec.state_dict().items()
    }


def fingerprint(spec: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    """The start of a SHA-256 over everything that decoding depends on."""
    digest = hashlib.sha256(json.dumps(spec, sort_keys=True, separators=(",", ":")).encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()[: 2 * FINGERPRINT_BYTES]


def write_model(path: Path, codec: Codec, config: dict[str, Any]) -> None:
    """Save a codec whose tables are up to date."""
    tensors = tensors_of(codec)
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "codec": json.dumps(codec.spec),
        "fingerprint": fingerprint(codec.spec, tensors),
        "config": json.dumps(config),
        "written_by": f"proxiqa {__version__}",
    }
    write_bytes(path, safetensors.torch.save(tensors, metadata))


def read_info(path: Path) -> ModelInfo:
    """What a model file says about itself, without reading the weights."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        if metadata.get("format") != FORMAT:
            raise ProxiqaError(f"{path} is not a proxiqa model; CompressAI weights go in `codec.weights`")
        if metadata["version"] != str(VERSION):
            raise ProxiqaError(f"{path} has model format {metadata['version']}, which needs a newer proxiqa")
        spec, config = (dict(json.loads(metadata[key])) for key in ("codec", "config"))
        return ModelInfo(spec, metadata["fingerprint"], config, metadata["written_by"])
    except (safetensors.SafetensorError, OSError, KeyError, ValueError, TypeError) as error:
        raise ProxiqaError(f"{path} is not a model file, or is damaged ({first_line(error)})") from error


def read_model(path: Path) -> tuple[Codec, ModelInfo]:
    info = read_info(path)
    try:
        tensors = safetensors.torch.load_file(path)
        if fingerprint(info.spec, tensors) != info.fingerprint:
            raise ValueError("the weights do not match its fingerprint")
        codec = build_codec(info.spec)
        codec.load_state_dict(tensors)
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise ProxiqaError(f"the model {path} is damaged: {first_line(error)}") from error
    return codec, info
