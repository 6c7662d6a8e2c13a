"""Code an image, or a folder of images, as .pxq files."""

import argparse
from pathlib import Path

from proxiqa.cli.common import MODEL_HELP, add_conversion_arguments, check_outputs, conversions, convert_all


def _target(text: str) -> tuple[str, float]:
    metric, _, score = text.rpartition("=")
    try:
        if metric:
            return metric, float(score)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not METRIC=SCORE, such as vmaf=90")


def configure(parser: argparse.ArgumentParser) -> None:
    add_conversion_arguments(parser, "an image", "a .pxq file")
    parser.add_argument("--model", help=f"{MODEL_HELP} (default: standard-perceptual)")
    rate = parser.add_mutually_exclusive_group()
    usual = "70 for standard-perceptual and standard-vmaf, otherwise 50"
    rate.add_argument("--quality", type=float, metavar="Q", help=f"from 0 to 100 (default: {usual})")
    rate.add_argument("--bpp", type=float, metavar="B", help="a file just under this many bits a pixel")
    rate.add_argument("--target", type=_target, metavar="METRIC=SCORE", help="the smallest file that reaches a score")


def run(options: argparse.Namespace) -> int:
    from proxiqa.coding.model import load_model
    from proxiqa.coding.shipped import DEFAULT_MODEL, find_model
    from proxiqa.io.files import write_bytes
    from proxiqa.io.images import SUFFIXES, read_picture
    from proxiqa.metrics.selection import load_metric

    jobs = conversions(options.source, options.destination, SUFFIXES, ".pxq")
    model_path = find_model(options.model or DEFAULT_MODEL)
    model = load_model(model_path, options.device)
    target = options.target and (load_metric(options.target[0]), options.target[1])
    model.check_request(options.quality, options.bpp, target)

    def convert(source: Path, destination: Path) -> str:
        check_outputs([destination], [model_path])
        picture = read_picture(source)
        data = model.compress(picture, options.quality, bpp=options.bpp, target=target)
        write_bytes(destination, data)
        return f"{destination}: {len(data)} bytes, {8 * len(data) / picture.rgb[..., 0].size:.4f} bpp"

    return convert_all(jobs, convert, options.force)
