import pytest

from proxiqa.evaluation import figures
from proxiqa.evaluation.published import MeanCurve
from proxiqa.evaluation.results import Results
from proxiqa.metrics.selection import available_metrics


def drawn(count, folder, monkeypatch, name="bmshj for vmaf by PaperProxy, seed={}"):
    """The figure for a screen, and the one for print."""
    found = []

    def keep(figure, *paths):
        figure.draw_without_rendering()
        found.append(figure)

    monkeypatch.setattr(figures, "save_figure", keep)
    curves = [MeanCurve(name.format(number), "", [0.1, 1], {"psnr": [25, 30 + number]}) for number in range(count)]
    figures.write_figures(Results([], available_metrics("psnr"), [], "none", "pchip", curves), folder)
    return found


@pytest.mark.parametrize("count", [7, 15, 40])
def test_a_long_legend_is_whole_and_hides_no_curve(count, tmp_path, monkeypatch):
    screen, paper = drawn(count, tmp_path, monkeypatch)
    for figure, legend, inches in ((screen, screen.axes[0].get_legend(), 5), (paper, paper.legends[0], 2.7)):
        plot, box = figure.axes[0].get_window_extent(), legend.get_window_extent()
        assert not box.overlaps(plot) and plot.width > inches * figure.dpi
        assert all(figure.bbox.contains(*corner) for corner in box.corners())


def test_a_printed_figure_fits_a_column_names_its_units_and_needs_no_colour(tmp_path, monkeypatch):
    _, figure = drawn(12, tmp_path, monkeypatch, "codec {}")
    (axes,) = figure.axes
    assert figure.get_figwidth() == 3.5 and axes.xaxis.label.get_fontsize() == 8
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Rate (bits per pixel)", "PSNR-RGB (dB)")
    assert len({(line.get_marker(), line.get_linestyle()) for line in axes.lines}) == 12
