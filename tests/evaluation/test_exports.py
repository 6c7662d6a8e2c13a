import pytest

from proxiqa.evaluation import exports
from proxiqa.evaluation.published import MeanCurve
from proxiqa.evaluation.results import Results
from proxiqa.metrics.selection import available_metrics


@pytest.mark.parametrize("count", [7, 15, 40])
def test_a_long_legend_is_whole_and_hides_no_curve(count, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(exports, "save_figure", lambda figure, *paths: figures.append(figure))
    curves = [
        MeanCurve(f"bmshj for vmaf by AidedPaperProxy, seed={number}", "", [0.1, 1], {"psnr": [25, 30 + number]})
        for number in range(count)
    ]
    exports.write_figures(Results([], available_metrics("psnr"), [], "none", "pchip"), curves, tmp_path)
    (figure,) = figures
    figure.draw_without_rendering()
    plot, legend = figure.axes[0].get_window_extent(), figure.axes[0].get_legend().get_window_extent()
    assert not legend.overlaps(plot) and plot.width > 5 * figure.dpi
    assert all(figure.bbox.contains(*corner) for corner in legend.corners())
