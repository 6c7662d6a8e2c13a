"""Code an image, or a folder of images, as .pxq files, or as JPEG, AVIF or HEIC files tuned for a metric."""

import argparse
import mimetypes
from functools import partial
from pathlib import Path

from proxiqa.cli.common import (
    MODEL_HELP,
    add_bit_depth_argument,
    add_conversion_arguments,
    conversions,
    convert_all,
    names_folder,
    positive,
)
from proxiqa.errors import ProxiqaError
from proxiqa.tuning.formats import DEFAULT_EFFORT, DEFAULT_METRIC, EFFORTS, SUFFIXES

_SUFFIXES = {"pxq": (".pxq",), **SUFFIXES}
_WRITTEN = "compress writes .pxq, .jpg, .avif and .heic"


def _target(text: str) -> tuple[str, float]:
    metric, _, score = text.rpartition("=")
    try:
        if metric:
            return metric, float(score)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not METRIC=SCORE, such as vmaf=90")


def configure(parser: argparse.ArgumentParser) -> None:
    add_conversion_arguments(parser, "an image", "a .pxq, .jpg, .avif or .heic file")
    parser.add_argument(
        "--format", type=_format, choices=_SUFFIXES, help="for a folder (default: by the suffix of OUT, or else pxq)"
    )
    parser.add_argument("--model", help=f"for .pxq: {MODEL_HELP} (default: standard-perceptual)")
    rate = parser.add_mutually_exclusive_group()
    rate.add_argument("--quality", type=float, metavar="Q", help="from 0 to 100 (default: 70)")
    rate.add_argument("--bpp", type=float, metavar="B", help="a file just under this many bits a pixel")
    rate.add_argument("--target", type=_target, metavar="METRIC=SCORE", help="the smallest file that reaches a score")
    parser.add_argument("--strip", action="store_true", help="leave out EXIF and XMP; the colour profile stays")
    parser.add_argument("--page", type=positive, metavar="N", help="which of several pages or frames, from 1")
    add_bit_depth_argument(parser)
    tuning = parser.add_argument_group("what a JPEG, AVIF or HEIC file is tuned for")
    aim = tuning.add_mutually_exclusive_group()
    aim.add_argument("--metric", help=f"a name or a file (default: that of --target, or else {DEFAULT_METRIC})")
    aim.add_argument("--sensitivity", metavar="WEIGHTS", help="xpsnr, wpsnr, libaom, or a file of `sensitivity fit`")
    tuning.add_argument(
        "--effort", type=int, choices=EFFORTS, help=f"0 is the plain encoder (default: {DEFAULT_EFFORT})"
    )


def _format(text: str) -> str:
    return _format_of(Path(f"file.{text}")) or text


def _format_of(path: Path) -> str | None:
    return next((name for name, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes), None)


def _chosen_format(options: argparse.Namespace) -> str:
    """By ``--format`` or by the suffix of a single output, which must agree with it and with the other options."""
    from proxiqa.io.images import SUFFIXES as READ_SUFFIXES
    from proxiqa.io.images import UNREAD_SUFFIXES

    single = not (options.source.is_dir() or names_folder(options.destination))
    output = Path(options.destination if single else "")
    named, suffix = _format_of(output), output.suffix.lower()
    format = options.format or named or "pxq"
    known = suffix in READ_SUFFIXES | UNREAD_SUFFIXES or suffix in mimetypes.MimeTypes().types_map[True]
    if named != format and (named or (known and suffix != ".bin")):
        written = f"--format {format} writes {_SUFFIXES[format][0]}" if options.format else _WRITTEN
        raise ProxiqaError(f"{written} files, not {suffix}; name it {output.with_suffix(_SUFFIXES[format][0])}")
    if format != "pxq" and options.model:
        raise ProxiqaError(f"--model is for .pxq files; a {format.upper()} file is tuned by --metric")
    if format == "pxq" and (options.metric or options.sensitivity or options.effort is not None):
        raise ProxiqaError(
            "--metric, --sensitivity and --effort are for JPEG, AVIF and HEIC, so name such a file or give --format; "
            "a .pxq file follows the metric that its --model was trained for"
        )
    return format


def run(options: argparse.Namespace) -> int:
    from proxiqa.coding.model import load_model
    from proxiqa.coding.rate_control import check_request, warn_if_larger
    from proxiqa.coding.shipped import DEFAULT_MODEL, find_model
    from proxiqa.io.files import check_outputs, write_bytes
    from proxiqa.io.images import is_picture, read_picture
    from proxiqa.metrics.selection import load_metric

    format = _chosen_format(options)
    jobs = conversions(options.source, options.destination, is_picture, _SUFFIXES[format][0])
    target = options.target and (load_metric(options.target[0]), options.target[1])
    if format == "pxq":
        check_outputs(jobs.values(), [model_path := find_model(options.model or DEFAULT_MODEL)])
        model = load_model(model_path, options.device)
        model.check_request(options.quality, options.bpp, target)
        compress = model.compress
    else:
        from proxiqa.tuning.tuner import Tuner

        check_request(options.quality, options.bpp, target)
        effort = DEFAULT_EFFORT if options.effort is None else options.effort
        tuner = Tuner(format, options.metric, sensitivity=options.sensitivity, effort=effort, device=options.device)
        compress = partial(tuner.compress, progress=True)

    def convert(source: Path, destination: Path) -> str:
        picture = read_picture(source, page=options.page, bit_depth=options.bit_depth, whole=True)
        data = compress(picture, options.quality, bpp=options.bpp, target=target, strip=options.strip)
        warn_if_larger(source, data)
        write_bytes(destination, data)
        return f"{destination}: {len(data)} bytes, {8 * len(data) / picture.samples[..., 0].size:.4f} bpp"

    return convert_all(jobs, convert, options.force)
