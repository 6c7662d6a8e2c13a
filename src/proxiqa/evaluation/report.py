"""``report.html``."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from proxiqa.evaluation.bd_rate import Summary, bd_rate
from proxiqa.evaluation.crops import Crops
from proxiqa.evaluation.published import MeanCurve
from proxiqa.evaluation.results import Results, cell, signed
from proxiqa.io import ffmpeg
from proxiqa.reports.figures import PALETTE
from proxiqa.reports.pages import data_url, software, write_page


def _compact(rows: Iterable[Sequence[float]]) -> list[list[float | None]]:
    ordered = sorted(rows, key=lambda row: row[0])
    return [[float(f"{value:.6g}") if math.isfinite(value) else None for value in row] for row in ordered]


def _chart_data(results: Results, overlays: Sequence[MeanCurve]) -> list[dict[str, Any]]:
    """For each codec the mean curve and then each image's, as rows of the rate and each metric's score."""
    names = results.metric_names
    codecs = []
    for number, mean in enumerate([*map(results.mean_curve, results.coders), *overlays]):
        curves = [_compact(zip(mean.bpp, *(mean.scores.get(name, [math.nan] * len(mean.bpp)) for name in names)))]
        for image in results.images if number < len(results.coders) else ():
            points = results.curves[mean.name, image]
            curves.append(
                _compact([point.bpp, *(point.scores.get(name, math.nan) for name in names)] for point in points)
            )
        dashed = number >= min(len(results.coders), len(PALETTE))
        codecs.append({"name": mean.name, "colour": PALETTE[number % len(PALETTE)], "dashed": dashed, "curves": curves})
    return codecs


def _styled(anchor: str, summary: Summary) -> dict[str, str]:
    return {
        "anchor": anchor if summary.images else "",
        "text": cell(summary),
        "interval": f"{signed(summary.low)} to {signed(summary.high)}" if summary.images > 1 else "",
        "kind": "gain" if summary.high < 0 else "loss" if summary.low > 0 else "",
    }


def _against_overlays(results: Results, overlays: Sequence[MeanCurve]) -> list[list[str]]:
    rows = []
    for overlay in overlays:
        for curve in map(results.mean_curve, results.coders):
            for metric in (metric for metric in results.metrics if metric.name in overlay.scores):
                rate = bd_rate(overlay.points(metric.name), curve.points(metric.name), metric, results.method)
                text = "undefined" if math.isnan(rate.value) else signed(rate.value)
                rows.append([curve.name, overlay.name, metric.name, "; ".join([text, *sorted(rate.flags)])])
    return rows


def _times(results: Results) -> list[list[str]]:
    rows = []
    for coder in results.coders:
        seconds = [
            (point.encode_seconds, point.decode_seconds) for point in results.points if point.codec == coder.name
        ]
        rows.append([coder.name, *(f"{1000 * fmean(column):.0f}" for column in zip(*seconds))])
    return rows


def write_report(
    path: Path, results: Results, overlays: Sequence[MeanCurve], crops: list[Crops], origin: str, warnings: list[str]
) -> None:
    codecs = [coder.name for coder in results.coders]
    settings = [
        *(
            [coder.name, coder.description + f"; at {', '.join(map(str, coder.settings))}" * bool(coder.dial)]
            for coder in results.coders
        ),
        *([overlay.name, overlay.description] for overlay in overlays),
        *map(list, {**software("torch", "pillow", "bjontegaard"), "FFmpeg": ffmpeg.version()}.items()),
    ]
    write_page(
        path,
        "evaluation.html",
        title="Codec evaluation",
        summary=f"{len(results.images)} images from {origin}. "
        "Rates are of real files; scores are of their decoded 8-bit pictures.",
        warnings=warnings,
        baseline=results.baseline,
        method=results.method,
        metrics=results.metric_names,
        bd_rows=[
            (codec, [_styled("", results.summaries[codec, name]) for name in results.metric_names])
            for codec in results.compared
        ],
        anchors=results.anchors,
        best_rows=[
            (model, [_styled(*results.against_best[model, name]) for name in results.metric_names])
            for model in (results.models if results.anchors else ())
        ],
        remarks=results.remarks(),
        overlay_rows=_against_overlays(results, overlays),
        times=_times(results),
        settings=settings,
        data={
            "metrics": results.metric_names,
            "images": results.images,
            "codecs": _chart_data(results, overlays),
            "crops": [
                {
                    "image": each.image,
                    "versions": [{"label": label, "url": data_url(png)} for label, png in each.versions],
                }
                for each in crops
            ],
            # The versions that the slider starts with; 0 is the original.
            "compared": [
                1 + codecs.index(results.baseline),
                1 + codecs.index(results.compared[0]) if results.compared else 0,
            ],
        },
    )
