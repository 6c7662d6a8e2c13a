"""The mean curves of each metric, for a screen and for print."""

import math
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from proxiqa.evaluation.published import MeanCurve
from proxiqa.evaluation.results import Results
from proxiqa.metrics.base import Metric
from proxiqa.reports.figures import PALETTE, literal, save_figure
from proxiqa.reports.tables import file_stems

_LEGEND_ROWS = 6  # that fit in the corner which the curves leave free
_COLUMN = 3.5, 2.7  # inches, as in IEEE's journals
_PRINT = {"font.size": 8, "legend.fontsize": 7, "lines.linewidth": 1, "lines.markersize": 3.5, "pdf.fonttype": 42}
# Their counts have no common factor, so 28 curves differ without their colours.
_MARKERS, _DASHES = "os^Dvx*", ("-", "--", "-.", ":")
_TITLES = {
    **{"psnr": "PSNR-RGB", "psnr_yuv": "PSNR-YCbCr", "psnr_y": "PSNR-Y", "psnr_cb": "PSNR-Cb", "psnr_cr": "PSNR-Cr"},
    **{"msssim": "MS-SSIM", "ms_ssim_y": "MS-SSIM-Y", "ms_ssim_rgb": "MS-SSIM-RGB", "ms_ssim_rgb_db": "MS-SSIM-RGB"},
    **{"vmaf_neg": "VMAF NEG", "vmaf_v1": "VMAF v1", "ssimulacra2": "SSIMULACRA 2", "cvvdp": "ColorVideoVDP"},
    **{"psnr_hvs": "PSNR-HVS", "iwssim": "IW-SSIM", "vifp": "VIFp", "nlpd_iqa": "NLPD", "lpips": "LPIPS-VGG"},
    **{"butteraugli": "Butteraugli", "butteraugli_3norm": "Butteraugli 3-norm"},
    **{name: name.upper() for name in ("ssim", "vmaf", "vif", "dlm", "nlpd", "gfm", "fsim", "dists", "wpsnr", "xpsnr")},
}


def _axis_label(metric: Metric) -> str:
    notes = ", ".join(filter(None, [metric.unit, "" if metric.higher_is_better else "lower is better"]))
    return literal(_TITLES.get(metric.name, metric.name) + (f" ({notes})" if notes else ""))


def _draw(curves: Sequence[MeanCurve], metric: Metric, size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    for curve, colour, marker, dashes in zip(curves, cycle(PALETTE), cycle(_MARKERS), cycle(_DASHES)):
        if points := [point for point in curve.points(metric.name) if math.isfinite(point[1])]:
            style = {"color": colour, "marker": marker, "linestyle": dashes, "markerfacecolor": "none"}
            axes.plot(*zip(*points), label=literal(curve.name), **style)  # type: ignore[arg-type]
    axes.set(xscale="log", xlabel="Rate (bits per pixel)", ylabel=_axis_label(metric))
    axes.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=StrMethodFormatter("{x:g}"),
        minor_formatter=NullFormatter(),
    )
    axes.grid(alpha=0.3)
    return figure, axes


def _for_screen(curves: Sequence[MeanCurve], metric: Metric) -> Figure:
    """A long legend would hide the curves, so the figure grows to hold it beside them."""
    figure, axes = _draw(curves, metric, (6.4, 4.4))
    if len(axes.lines) <= _LEGEND_ROWS:
        axes.legend(handlelength=3)
        return figure
    legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False, handlelength=3)
    box, (width, height) = legend.get_window_extent(), figure.get_size_inches()
    figure.set_size_inches(width + box.width / figure.dpi, max(height, box.height / figure.dpi + 0.8))
    return figure


def _for_print(curves: Sequence[MeanCurve], metric: Metric) -> Figure:
    """The width is fixed, so the legend goes below, in as many columns as fit."""
    figure, _ = _draw(curves, metric, _COLUMN)
    for columns in (3, 2, 1):
        legend = figure.legend(loc="outside lower center", ncols=columns, frameon=False, handlelength=3.5)
        if (box := legend.get_window_extent()).width <= figure.bbox.width or columns == 1:
            break
        legend.remove()
    figure.set_figheight(_COLUMN[1] + box.height / figure.dpi)
    return figure


def write_figures(results: Results, folder: Path) -> dict[str, Path]:
    """PNG, SVG and PDF. Returns the PNG files, relative to ``folder``, by metric."""
    curves, written = [*results.mean_curves, *results.published], {}
    for metric, stem in zip(results.metrics, file_stems(results.metric_names).values()):
        if any(math.isfinite(score) for curve in curves for _, score in curve.points(metric.name)):
            path = written[metric.name] = Path("figures", f"{stem}.png")
            save_figure(_for_screen(curves, metric), folder / path, folder / path.with_suffix(".svg"))
            with matplotlib.rc_context(_PRINT):  # type: ignore[arg-type]
                save_figure(_for_print(curves, metric), folder / path.with_suffix(".pdf"))
    return written
