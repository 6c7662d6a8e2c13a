"""Score a distorted image against its reference, or two folders matched by stem."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from proxiqa.errors import ProxiqaError, report, warn
from proxiqa.reports.tables import plain

_DEFAULT_METRICS = "vmaf,vmaf_neg,vmaf_v1,ssim,msssim,psnr,ssimulacra2"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", metavar="REFERENCE", type=Path, help="an image or a folder")
    parser.add_argument("distorted", metavar="DISTORTED", type=Path, help="an image or a folder")
    parser.add_argument(
        "--metric",
        metavar="a,b",
        help=f"names or YAML files (default: those of {_DEFAULT_METRICS} that can score the picture)",
    )
    parser.add_argument("--json", action="store_true", help="print a list of objects")


def _by_stem(folder: Path) -> dict[str, Path]:
    from proxiqa.io.images import find_images

    found: dict[str, Path] = {}
    for path in find_images(folder):
        stem = path.relative_to(folder).with_suffix("").as_posix()
        if found.setdefault(stem, path) != path:
            raise ProxiqaError(f"{found[stem]} and {path} have the same stem, so they cannot be matched; move one away")
    return found


def _pairs(reference: Path, distorted: Path) -> list[tuple[Path, Path]]:
    for path in (reference, distorted):
        if not path.exists():
            raise ProxiqaError(f"there is no file or folder {path}")
    if reference.is_dir() != distorted.is_dir():
        raise ProxiqaError("give two files or two folders, not one of each")
    if not reference.is_dir():
        return [(reference, distorted)]
    references, versions = _by_stem(reference), _by_stem(distorted)
    if not references.keys() & versions.keys():
        raise ProxiqaError(f"no image in {distorted} has the stem of one in {reference}")
    for stem in sorted(references.keys() ^ versions.keys()):
        warn(f"{references.get(stem) or versions[stem]} has no partner in the other folder")
    return [(path, versions[stem]) for stem, path in references.items() if stem in versions]


def _print_table(rows: list[dict[str, Any]], names: list[str]) -> None:
    def cell(score: float | None) -> str:
        return "-" if score is None else f"{score:.4f}"

    lines = [[row["distorted"], *(cell(row[name]) for name in names)] for row in rows]
    if len(rows) > 1:
        columns = [[row[name] for row in rows] for name in names]
        lines.append(["mean", *(cell(None if None in column else sum(column) / len(column)) for column in columns)])
    print(plain(["distorted", *names], lines))


def _json(rows: list[dict[str, Any]]) -> str:
    """JSON has no word for the PSNR of an identical pair, but every parser reads 1e999 as infinity."""

    def value(item: Any) -> str:
        return str(item).replace("inf", "1e999") if item in (math.inf, -math.inf) else json.dumps(item)

    objects = (", ".join(f"{json.dumps(key)}: {value(item)}" for key, item in row.items()) for row in rows)
    return "[\n" + ",\n".join(f"  {{{fields}}}" for fields in objects) + "\n]"


def run(options: argparse.Namespace) -> int:
    from tqdm import tqdm

    from proxiqa.io.images import read_rgb, to_tensor
    from proxiqa.metrics.selection import available_metrics, fitting_metrics, load_metrics, score_pixels

    metrics = load_metrics(options.metric) if options.metric else available_metrics(_DEFAULT_METRICS)
    names = [metric.name for metric in metrics]
    pairs = _pairs(options.reference, options.distorted)
    rows = []
    for reference_path, distorted_path in tqdm(pairs, unit="pair", disable=len(pairs) == 1):
        try:
            reference, distorted = read_rgb(reference_path), read_rgb(distorted_path)
            height, width = reference.shape[:2]
            fitting = metrics if options.metric else fitting_metrics(metrics, width, height, distorted_path)
            scores = {name: batch[0] for name, batch in score_pixels(fitting, reference[None], distorted[None]).items()}
        except ProxiqaError as error:
            report(error, None if str(reference_path) in str(error) else distorted_path)
            continue
        if blind := [metric.name for metric in fitting if metric.blind(to_tensor(reference))]:
            warn(f"{reference_path} is flat, so {', '.join(blind)} cannot see noise on it; go by another metric")
        rows.append(
            {"reference": str(reference_path), "distorted": str(distorted_path), **dict.fromkeys(names), **scores}
        )
    if rows and options.json:
        print(_json(rows))
    elif rows:
        _print_table(rows, names)
    return int(len(rows) < len(pairs))
