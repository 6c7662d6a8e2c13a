"""``report.html``: what its template and its script need beside the results."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from proxiqa.evaluation.crops import Crops
from proxiqa.evaluation.published import MeanCurve
from proxiqa.evaluation.results import Results, cell, mean_curve, signed
from proxiqa.io import ffmpeg
from proxiqa.reports.figures import PALETTE
from proxiqa.reports.pages import software, write_page


def _rows(curve: MeanCurve, metrics: list[str]) -> list[list[float | None]]:
    """The rate and each metric's score at every point, short enough to embed."""
    rows = zip(curve.bpp, *(curve.scores.get(name, [math.nan] * len(curve.bpp)) for name in metrics))
    return [[float(f"{value:.6g}") if math.isfinite(value) else None for value in row] for row in sorted(rows)]


def _charts(results: Results) -> Iterator[dict[str, Any]]:
    """For each codec, its mean curve and then each image's."""
    for number, mean in enumerate([*results.mean_curves, *results.published]):
        by_image = results.curves_of(mean.name) if number < len(results.coders) else []
        curves = [mean, *(mean_curve([curve], results.metrics) for curve in by_image)]
        yield {
            "name": mean.name,
            "colour": PALETTE[number % len(PALETTE)],
            "dashed": number >= min(len(results.coders), len(PALETTE)),
            "curves": [_rows(curve, results.metric_names) for curve in curves],
        }


def write_report(
    path: Path, results: Results, rates: Sequence[float], crops: list[Crops], origin: str, warnings: list[str]
) -> None:
    versions = ["original", *(coder.name for coder in results.coders)]
    write_page(
        path,
        "evaluation.html",
        results=results,
        origin=origin,
        warnings=warnings,
        rates=rates,
        software={**software("torch", "pillow", "bjontegaard"), "FFmpeg": ffmpeg.version()},
        cell=cell,
        signed=signed,
        data={
            "metrics": results.metric_names,
            "images": results.images,
            "codecs": list(_charts(results)),
            "crops": [each._asdict() for each in crops],
            # The two that the slider starts with.
            "compared": [
                versions.index(name) for name in (results.baseline, *results.compared, "original") if name in versions
            ][:2],
        },
    )
