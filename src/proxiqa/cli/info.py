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
        "format": f"pxq {container.VERSION}",
        "width": header.width,
        "height": header.height,
        "quality": header.quality,
        "transparency": parts.alpha is not None,
        "bytes": len(data),
        "bpp": round(8 * len(data) / (header.width * header.height), 4),
        "fingerprint": header.fingerprint,
        "model": shipped_name(header.fingerprint) or "not a shipped one",
    }


def _describe_model(name: str) -> dict[str, Any]:
    from proxiqa.coding import model_file
    from proxiqa.coding.shipped import find_model

    codec, info = model_file.read_model(find_model(name))
    return {
        "format": f"model {model_file.FORMAT.version}",
        "fingerprint": info.fingerprint,
        "architecture": codec.architecture,
        "arguments": codec.arguments,
        "parameters": sum(parameter.numel() for parameter in codec.parameters()),
        "rate": "variable" if codec.lmbda_range else f"fixed, lmbda {info.config.get('lmbda')}",
        "portable": codec.portable,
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
