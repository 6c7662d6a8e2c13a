"""Score a distorted image or video against its reference, two folders matched by name, or one without a reference."""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

from proxiqa.cli.common import (
    add_bit_depth_argument,
    add_colour_arguments,
    add_device_argument,
    chosen_colour,
    positive,
)
from proxiqa.errors import ProxiqaError, report, warn
from proxiqa.reports.tables import csv_line, plain

_DEFAULT_METRICS = "vmaf,vmaf_neg,vmaf_v1,ssim,msssim,psnr,ssimulacra2"
_VIDEO_METRICS = "vmaf,psnr_y,psnr_yuv"
_LONE_METRICS = "brisque,niqe"

Row = dict[str, Any]


def _size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)[xX×](\d+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 1920x1080")
    return int(match[1]), int(match[2])


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("reference", metavar="REFERENCE", type=Path, help="an image, a video or a folder; alone, it is what is scored")
    # With nargs="?", argparse would refuse an option between the two.
    add("distorted", metavar="[DISTORTED]", type=Path, help="an image, a video or a folder").required = False
    usual = f"{_DEFAULT_METRICS}, and psnr_yuv for Y4M; for videos {_VIDEO_METRICS}; alone {_LONE_METRICS}"
    add("--metric", metavar="a,b", help=f"names, or YAML, JSON or fitted files (default: {usual})")
    add("--pattern", help="the distorted files' names, such as '{}_rec': {} is what a pair shares, and * any text")
    add("--reference-pattern", metavar="PATTERN", help="the same for the references, such as '{}_gt'")
    add("--page", type=positive, metavar="N", help="score only this page or Y4M frame, from 1, as a picture")
    add("--size", type=_size, metavar="WxH", help="of raw .yuv files")
    add("--pix-fmt", metavar="FORMAT", help="of raw .yuv files, as FFmpeg names it: yuv420p, yuv420p10le, ...")
    add("--frames", action="store_true", help="print a row for each frame of a video")
    add_bit_depth_argument(parser)
    add_colour_arguments(parser)
    add_device_argument(parser)
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true", help="print a list of objects, each video's with its frames")
    formats.add_argument("--csv", action="store_true", help="print a row for each pair")


def run(options: argparse.Namespace) -> int:
    from proxiqa.io.images import is_picture
    from proxiqa.io.video import is_video
    from proxiqa.io.yuv import is_y4m
    from proxiqa.metrics.selection import available_metrics, conditions_of, load_metrics
    from proxiqa.runtime.devices import chosen_device

    options.device = chosen_device(options.device)
    pairs, lone = _pairs(options), options.distorted is None
    paths = [path for pair in pairs for path in pair]
    videos = not options.page and any(is_video(path, is_picture(path)) for path in paths)
    planar = videos or any(map(is_y4m, paths))
    defaults, colour = _VIDEO_METRICS if videos else _DEFAULT_METRICS, chosen_colour(options)
    if videos and options.depth:
        raise ProxiqaError("--depth is for pictures in RGB; a video is scored at its own, or at that of --pix-fmt")
    if lone:
        defaults = _LONE_METRICS
    elif planar and not videos:
        if colour:
            raise ProxiqaError(f"--{next(iter(colour))} is for pictures in RGB; Y4M is scored on its own planes")
        defaults += ",psnr_yuv"
        warn("Y4M names no colour matrix, so any metric of RGB reads it as BT.601 in 8 bits; the others use its planes")
    metrics = load_metrics(options.metric, colour) if options.metric else available_metrics(defaults, colour)
    if lone and (needy := [metric.name for metric in metrics if metric.needs_reference]):
        raise ProxiqaError(
            f"{', '.join(needy)} cannot score without a reference; give one first, or choose brisque or niqe"
        )
    names, rows = [metric.name for metric in metrics], []
    for number, (reference, distorted) in enumerate(pairs, 1):
        if len(pairs) > 1:
            print(
                f"{'file' if lone else 'pair'} {number} of {len(pairs)}",
                end="\r" if sys.stderr.isatty() else "\n",
                file=sys.stderr,
            )
        try:
            scores = (_score_videos if videos else _score_pictures)(metrics, reference, distorted, options)
            files = ({} if lone else {"reference": str(reference)}) | {"distorted": str(distorted)}
            rows.append({**files, **dict.fromkeys(names), **scores})
        except ProxiqaError as error:
            report(error, None if str(reference) in str(error) else distorted)
    if rows:
        _print(rows, metrics, options)
    if rows and not planar:
        print(conditions_of(metrics), file=sys.stderr)
    return int(len(rows) < len(pairs))


def _pairs(options: argparse.Namespace) -> list[tuple[Path, Path]]:
    """A lone file stands in for its own reference, which its metrics ignore."""
    from proxiqa.io.images import find_images
    from proxiqa.io.pairing import pair_images

    if options.distorted:
        return pair_images(options.reference, options.distorted, options.pattern, options.reference_pattern)
    if options.pattern or options.reference_pattern:
        raise ProxiqaError("a pattern matches the names of two folders; give REFERENCE and DISTORTED")
    if options.reference.is_dir():
        return [(path, path) for path in find_images(options.reference)]
    return pair_images(options.reference, options.reference)


def _score_pictures(metrics: list[Any], reference: Path, distorted: Path, options: argparse.Namespace) -> Row:
    """Each metric's score; with transparency, the worse of those on a dark and on a light background."""
    from proxiqa.metrics.frames import read_pair
    from proxiqa.metrics.selection import fitting_metrics, score_pixels

    references, versions = read_pair(reference, distorted, options.page, options.bit_depth)
    height, width = references.rgb.shape[1:3]
    metrics = metrics if options.metric else fitting_metrics(metrics, width, height, distorted)
    trials = [score_pixels(metrics, *pair, device=options.device) for pair in zip(references, versions)]
    if blind := [metric.name for metric in metrics if all(metric.blind(each.images()) for each in references)]:
        warn(f"{reference} is flat, so {', '.join(blind)} cannot see noise on it; go by another metric")
    return {metric.name: metric.worst_of(scores[metric.name][0] for scores in trials) for metric in metrics}


def _score_videos(metrics: list[Any], reference: Path, distorted: Path, options: argparse.Namespace) -> Row:
    """Each metric's pooled score, and under ``frames`` those of each frame."""
    from proxiqa.io.video import open_video
    from proxiqa.io.video_pair import VideoPair
    from proxiqa.metrics.selection import fitting_metrics
    from proxiqa.metrics.video import score_videos

    original, version = (open_video(path, options.size, options.pix_fmt) for path in (reference, distorted))
    pair = VideoPair(original, version, options.matrix, options.range)
    metrics = metrics if options.metric else fitting_metrics(metrics, pair.width, pair.height, distorted)
    scores = score_videos(metrics, pair, options.device)
    frames = [{"frame": number, **dict(zip(scores, own))} for number, own in enumerate(zip(*scores.values()), 1)]
    print(f"{distorted}: {len(frames)} frames of {pair.width}×{pair.height} in {pair.conditions}", file=sys.stderr)
    return {**{metric.name: metric.pool(scores[metric.name]) for metric in metrics}, "frames": frames}


def _print(rows: list[Row], metrics: list[Any], options: argparse.Namespace) -> None:
    if options.json:
        # JSON has no word for the PSNR of an identical pair, but every parser reads 1e999 as infinity.
        print(re.sub(r"(?m)Infinity(?=,?$)", "1e999", json.dumps(rows, indent=2)))
        return
    names = [metric.name for metric in metrics]
    frames = [row | frame for row in rows for frame in row.get("frames", ())] if options.frames else []
    if options.csv:
        keys = [*(["reference"] if options.distorted else []), "distorted", *(["frame"] if frames else []), *names]
        print(csv_line(keys), *(csv_line([row[key] for key in keys]) for row in frames or rows), sep="", end="")
        return
    lines = [[row["distorted"], *(row[name] for name in names)] for row in rows]
    if len(rows) > 1:
        _, *columns = zip(*lines)
        lines.append(["mean", *(None if None in own else metric.mean(own) for metric, own in zip(metrics, columns))])
    lines[:0] = [[f"{row['distorted']}, frame {row['frame']}", *(row[name] for name in names)] for row in frames]
    cells = [[label, *("-" if score is None else f"{score:.4f}" for score in scores)] for label, *scores in lines]
    print(plain(["distorted", *names], cells))
