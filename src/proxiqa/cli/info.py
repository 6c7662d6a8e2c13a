"""Describe a .pxq file or a model."""

import argparse
import json
from pathlib import Path
from typing import Any

from proxiqa.cli.common import MODEL_HELP
from proxiqa.coding import container
from proxiqa.errors import ProxiqaError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=f"a .pxq file, or {MODEL_HELP}")
    parser.add_argument("--json", action="store_true", help="print JSON, with a model's whole training config")


def _is_picture(path: Path) -> bool:
    if not path.is_file():
        return path.suffix.lower() == ".pxq"
    with path.open("rb") as file:
        return path.suffix.lower() == ".pxq" or file.read(len(container.MAGIC)) == container.MAGIC


def _describe_picture(path: Path) -> dict[str, Any]:
    from proxiqa.coding.shipped import shipped_name

    try:
        data = container.read_file(path)
        parts = container.parse(data)
    except ProxiqaError as error:
        raise ProxiqaError(f"{path}: {error}") from error
    header = parts.header
    return {
        "format": f"pxq {parts.version}",
        "width": header.width,
        "height": header.height,
        "quality": header.quality,
        "stored": parts.side.stored,
        "transparency": parts.side.transparent,
        "grey": parts.side.neutral,
        "metadata": [name for name in parts.side.chunks if name != "alpha"],
        "bytes": len(data),
        "bpp": round(8 * len(data) / (header.width * header.height), 4),
        "fingerprint": header.fingerprint,
        "model": shipped_name(header.fingerprint) or "not a shipped one",
    }


def _describe_model(name: str) -> dict[str, Any]:
    from proxiqa.coding import model_file
    from proxiqa.coding.shipped import find_model

    arrays, info = model_file.read_weights(find_model(name))
    if family := model_file.BUILT_IN.get(info.spec.get("architecture", "")):
        variable_rate, portable = family.variable_rate, family.portable
    else:  # a plug-in's class has to be asked
        codec, _ = model_file.read_model(find_model(name))
        variable_rate, portable = codec.lmbda_range is not None, codec.portable
    return {
        "format": f"model {model_file.FORMAT.version}",
        "fingerprint": info.fingerprint,
        **info.spec,
        "parameters": sum(array.size for array in arrays.values() if array.dtype.kind == "f"),
        "rate": "variable" if variable_rate else f"fixed, lmbda {info.config.get('lmbda')}",
        "portable": portable,
        **{key: info.config.get(key) for key in ("metric", "steps", "init")},
        "written_by": info.written_by,
        "config": info.config,
    }


def run(options: argparse.Namespace) -> None:
    path = Path(options.file)
    facts = _describe_picture(path) if _is_picture(path) else _describe_model(options.file)
    if options.json:
        print(json.dumps(facts, indent=2))
        return
    facts.pop("config", None)
    for name, value in facts.items():
        print(f"{name + ':':14}{value if isinstance(value, str) else json.dumps(value)}")
