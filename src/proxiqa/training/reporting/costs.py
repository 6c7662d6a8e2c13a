"""The paper's two plots of what a gain costs: BD-rate against training steps, and coding time against rate."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from proxiqa.evaluation.results import Results
from proxiqa.reports.figures import PALETTE, literal, save_figure


def plot_steps(results: Results, families: Mapping[tuple[str, str], Mapping[int, str]], path: Path) -> None:
    """``families`` has, for each name and metric, the curve at each number of steps."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for ((name, metric), curves), colour in zip(families.items(), cycle(PALETTE)):
        steps = sorted(curves)
        # The baseline has no summary, since it is 0 against itself.
        rates = [getattr(results.summaries.get((curves[each], metric)), "mean", 0) for each in steps]
        axes.plot(steps, rates, "o-", color=colour, label=literal(f"{name}, in {metric}"))
    axes.set(xlabel="Training steps", ylabel=literal(f"BD-rate against {results.baseline} (%)"))
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, path)


def plot_times(results: Results, path: Path) -> None:
    """Means over the images, without loading the model."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    pair = figure.subplots(1, 2, sharey=True)
    for coder, colour, marker in zip(results.coders, cycle(PALETTE), cycle("os^Dvx*")):
        by_setting = defaultdict(list)
        for point in (point for curve in results.curves_of(coder.name) for point in curve):
            by_setting[point.setting].append((point.bpp, 1000 * point.encode_seconds, 1000 * point.decode_seconds))
        rates, *times = zip(*sorted(np.mean(rows, axis=0).tolist() for rows in by_setting.values()))
        for axes, milliseconds in zip(pair, times):
            axes.plot(rates, milliseconds, color=colour, marker=marker, label=literal(coder.name))
    for axes, title in zip(pair, ("Encoding", "Decoding")):
        axes.set(title=title, yscale="log", xlabel="Rate (bits per pixel)")
        axes.grid(alpha=0.3)
    pair[0].set_ylabel("Time for an image on one thread (ms)")
    figure.legend(*pair[0].get_legend_handles_labels(), loc="outside right upper", fontsize="small", frameon=False)
    save_figure(figure, path)
