"""Mean curves as others publish them: CompressAI's JSON, and tensorflow/compression's two columns of text."""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path

from proxiqa.errors import ProxiqaError, first_line, warn
from proxiqa.io.files import write_text
from proxiqa.io.sheets import Sheet, is_number, key
from proxiqa.metrics.ms_ssim_rgb import decibels

_THEIR_NAMES = {"psnr": "psnr-rgb", "ms_ssim_rgb": "ms-ssim-rgb"}
_RATE = ("bpp", "bits per pixel", "rate")
_MAX_BPP = 24  # of an uncompressed picture


@dataclass(frozen=True)
class MeanCurve:
    name: str
    description: str
    bpp: list[float]
    #: A score for each rate, by metric; NaN where there is none.
    scores: dict[str, list[float]]
    #: The file that it was read from.
    source: Path | None = None

    def points(self, metric: str) -> list[tuple[float, float]]:
        return sorted(
            (rate, score) for rate, score in zip(self.bpp, self.scores.get(metric, ())) if not math.isnan(score)
        )


def read_curve(argument: str | Path, metrics: list[str]) -> MeanCurve:
    """``FILE`` or ``NAME=FILE``, with its scores in those of ``metrics`` that it holds."""
    text = str(argument)
    name, _, file = ("", "", text) if Path(text).exists() or "=" not in text else text.partition("=")
    path = Path(file)
    is_json = path.suffix.lower() == ".json" or path.read_bytes().lstrip().startswith(b"{")
    own_name, columns = _read_json(path) if is_json else ("", _read_text(path, metrics))
    if "ms_ssim_rgb" in columns:
        columns.setdefault("ms_ssim_rgb_db", [*map(decibels, columns["ms_ssim_rgb"])])
    bpp, scores = (
        columns["bpp"],
        {metric: columns[metric] for metric in metrics if not all(map(math.isnan, columns.get(metric, ())))},
    )
    if not scores:
        held = ", ".join(name for name in columns if name != "bpp")
        raise ProxiqaError(f"{file} holds none of the metrics {', '.join(metrics)}, but {held}; see --metric")
    if not all(0 < rate <= _MAX_BPP for rate in bpp) or any(len(column) != len(bpp) for column in scores.values()):
        raise ProxiqaError(f"{file} must hold rates from 0 to {_MAX_BPP} bits per pixel first, and a score for each")
    return MeanCurve(name or own_name or path.stem, f"as published, from {file}", bpp, scores, path)


def _read_json(path: Path) -> tuple[str, dict[str, list[float]]]:
    ours = {theirs: name for name, theirs in _THEIR_NAMES.items()}
    try:
        content = json.loads(path.read_bytes())
        columns = {
            ours.get(name, name): [math.nan if score is None else float(score) for score in column]
            for name, column in content["results"].items()
            if isinstance(column, list) and all(is_number(str(score or 0)) for score in column)
        }
        return str(content.get("name") or ""), {"bpp": columns["bpp"], **columns}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ProxiqaError(
            f"{path} is not a curve in CompressAI's format, with results.bpp ({first_line(error)})"
        ) from error


def _read_text(path: Path, metrics: list[str]) -> dict[str, list[float]]:
    """Columns under a header of ``bpp`` and metrics' names, or else a rate and a score."""
    sheet = Sheet(path)
    metrics = [*metrics, *(["ms_ssim_rgb"] if "ms_ssim_rgb_db" in metrics else [])]
    table = sheet.with_columns(_RATE, metrics)
    if table is None:
        comments = " ".join(cell for row in sheet.pages[0] for cell in row.cells if not is_number(cell)).casefold()
        metric = _named_metric(comments.rpartition("second column")[2], metrics)
        table = sheet.headless(_is_point, ["bpp", metric])
        if table is None:
            raise ProxiqaError(f"{path} is not a curve: give CompressAI's JSON, or two columns of bpp and score")
        if metric not in metrics:
            return {"bpp": [], metric: []}
        if metric not in comments:
            warn(f"{path}: the scores are taken for {metric}; a first line such as `bpp,vmaf` names another metric")
    found = {"bpp": table.need(_RATE), **{metric: table.find([metric]) for metric in metrics}}
    return {name: table.numbers(at, gaps=name != "bpp").tolist() for name, at in found.items() if at is not None}


def _is_point(cells: list[str]) -> bool:
    """Also one whose rate is spoilt, so that it is refused and not taken for a title."""
    return len(cells) <= 2 and is_number(cells[-1]) and not cells[0].startswith("#")


def _named_metric(comments: str, metrics: list[str]) -> str:
    """The first metric that the comments name, measured or not; failing that, the first of ``metrics``."""
    known = {key(name): name for name in ("psnr", "ssim", "msssim", "vmaf", *metrics)} | {"psnrrgb": "psnr"}
    name = next((known[word] for word in map(key, re.findall(r"[\w-]+", comments)) if word in known), metrics[0])
    return "ms_ssim_rgb" if name == "msssim" and "rgb" in key(comments) else name


def write_curve(path: Path, curve: MeanCurve, **more: list[float]) -> None:
    scores = {
        _THEIR_NAMES.get(metric, metric): [score if math.isfinite(score) else None for score in column]
        for metric, column in curve.scores.items()
    }
    content = {"name": curve.name, "description": curve.description, "results": {"bpp": curve.bpp, **scores, **more}}
    write_text(path, json.dumps(content, indent=2) + "\n")
