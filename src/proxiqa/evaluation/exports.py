"""An evaluation's tables, curves and figures as files."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from proxiqa.evaluation.published import MeanCurve, write_curve
from proxiqa.evaluation.results import Results
from proxiqa.io.files import write_text
from proxiqa.reports.figures import PALETTE, literal, save_figure
from proxiqa.reports.tables import file_stems, latex, markdown, write_csv

_LEGEND_ROWS = 6  # that fit in the corner which the curves leave free


def write_tables(results: Results, folder: Path) -> None:
    names, summaries = results.metric_names, results.summaries.items()
    coders = {coder.name: coder for coder in results.coders}
    write_csv(
        folder / "points.csv",
        ["codec", "setting", "image", "bytes", "bpp", *names],
        (
            [
                point.codec,
                coders[point.codec].label(point.setting),
                point.image,
                point.bytes,
                point.bpp,
                *map(point.scores.get, names),
            ]
            for point in results.points
        ),
    )
    write_csv(
        folder / "bd_rate.csv",
        ["codec", "metric", "bd_rate", "std", "images"],
        ([*key, each.mean, each.std, each.images] for key, each in summaries),
    )
    write_csv(
        folder / "bd_rate_intervals.csv",
        ["codec", "metric", "low", "high", "left_out", "remark"],
        ([*key, each.low, each.high, each.left_out, each.remark()] for key, each in summaries),
    )
    write_csv(
        folder / "bd_rate_by_image.csv",
        ["codec", "metric", "image", "bd_rate", "flags"],
        (
            [*key, image, rate.value, "; ".join(sorted(rate.flags))]
            for key, rates in results.by_image.items()
            for image, rate in zip(results.images, rates)
        ),
    )
    remarks = "\n" + markdown(["† codec", "metric", "remark"], results.remarks()) if results.remarks() else ""
    best = "\n" + markdown(*results.best_table()) if results.against_best else ""
    write_text(folder / "bd_rate.md", markdown(*results.table()) + best + remarks)
    write_csv(
        folder / "bd_rate_best_anchor.csv",
        ["codec", "metric", "anchor", "bd_rate", "std", "images", "low", "high"],
        (
            [*key, anchor, each.mean, each.std, each.images, each.low, each.high]
            for key, (anchor, each) in results.against_best.items()
        ),
    )
    write_text(folder / "bd_rate.tex", latex(*results.table()))
    for name, stem in file_stems(coders).items():
        groups = results.by_setting(coders[name])
        write_curve(
            folder / "curves" / f"{stem}.json",
            results.mean_curve(coders[name]),
            encoding_time=[fmean(point.encode_seconds for point in group) for group in groups],
            decoding_time=[fmean(point.decode_seconds for point in group) for group in groups],
        )


def _add_legend(figure: Figure, axes: Axes) -> None:
    """A long one would hide the curves, so the figure grows to hold it beside them."""
    if len(axes.lines) <= _LEGEND_ROWS:
        axes.legend()
        return
    legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    box, (width, height) = legend.get_window_extent(), figure.get_size_inches()
    figure.set_size_inches(width + box.width / figure.dpi, max(height, box.height / figure.dpi + 0.8))
    figure.set_layout_engine("constrained")


def write_figures(results: Results, overlays: Sequence[MeanCurve], folder: Path) -> dict[str, Path]:
    """The mean curves of each metric as PNG and SVG. Returns the PNG files by metric."""
    curves = [*map(results.mean_curve, results.coders), *overlays]
    written = {}
    for metric, stem in file_stems(results.metric_names).items():
        figure = Figure(figsize=(6.4, 4.4))
        figure.subplots_adjust(left=0.12, right=0.97, top=0.96, bottom=0.12)
        axes = figure.subplots()
        for number, curve in enumerate(curves):
            if points := [point for point in curve.points(metric) if math.isfinite(point[1])]:
                style = "--" if curve in overlays or number >= len(PALETTE) else "-"
                axes.plot(
                    *zip(*points), style, marker=".", color=PALETTE[number % len(PALETTE)], label=literal(curve.name)
                )
        if not axes.lines:
            continue
        axes.set(xscale="log", xlabel="bits per pixel", ylabel=literal(metric))
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)),
            major_formatter=StrMethodFormatter("{x:g}"),
            minor_formatter=NullFormatter(),
        )
        axes.grid(alpha=0.3)
        _add_legend(figure, axes)
        written[metric] = folder / "figures" / f"{stem}.png"
        save_figure(figure, written[metric], written[metric].with_suffix(".svg"))
    return written
