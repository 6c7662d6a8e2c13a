"""Decode a .pxq file, or a folder of them."""

import argparse
from functools import cache
from pathlib import Path

from proxiqa.cli.common import MODEL_HELP, add_conversion_arguments, conversions, convert_all
from proxiqa.errors import ProxiqaError


def configure(parser: argparse.ArgumentParser) -> None:
    add_conversion_arguments(parser, "a .pxq file", "a .png, .webp, .tif, .bmp or .ppm file")
    parser.add_argument("--model", help=f"{MODEL_HELP} (default: the shipped model that made the file)")


def run(options: argparse.Namespace) -> int:
    from proxiqa.coding import container
    from proxiqa.coding.model import load_model
    from proxiqa.coding.shipped import shipped_name
    from proxiqa.io.images import check_writable, write_picture

    jobs = conversions(options.source, options.destination, frozenset({".pxq"}), ".png")
    load = cache(load_model)
    if options.model:
        load(options.model, options.device)  # a bad model is one error, not one a file

    def convert(source: Path, destination: Path) -> str:
        check_writable(destination)
        data = container.read_file(source)
        header = container.parse(data).header
        name = options.model or shipped_name(header.fingerprint)
        if name is None:
            raise ProxiqaError(
                f"it needs the model {header.fingerprint}, which is not a shipped one; give it with --model"
            )
        write_picture(destination, load(name, options.device).decode(data))
        return f"{destination}: {header.width}×{header.height}"

    return convert_all(jobs, convert, options.force)
