"""What each run of a sweep over ``share`` or ``psnr_budget`` gains in its metric, and what that costs in PSNR."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from proxiqa.evaluation.results import Results
from proxiqa.metrics.base import Metric
from proxiqa.reports.figures import PALETTE, literal, save_figure


class Weighted(NamedTuple):
    """A curve of the sweep."""

    name: str
    #: What it shares with the other weightings, and what sets it apart.
    family: str
    label: str
    metric: Metric
    #: What it is compared with, and the curve by way of which that is done: the same, unless that is a single point.
    origin: str
    baseline: str


def difference(results: Results, baseline: str, codec: str, metric: str) -> float:
    """The mean over the images of the score less the baseline's at the same rate, where the baseline reaches it."""
    means = []
    for theirs, ours in zip(results.curves_of(baseline), results.curves_of(codec)):
        known = {math.log(point.bpp): point.scores.get(metric, math.nan) for point in theirs}
        if len(rates := sorted(rate for rate in known if math.isfinite(known[rate]))) > 1:
            curve = PchipInterpolator(rates, [known[rate] for rate in rates], extrapolate=False)
            gaps = [point.scores[metric] - curve(math.log(point.bpp)) for point in ours]
            means.append(np.ma.masked_invalid(gaps).mean())
    return float(np.ma.filled(np.ma.array(means, dtype=float).mean(), math.nan)) if means else math.nan


def plot_trade_off(results: Results, curves: Sequence[Weighted], path: Path) -> tuple[list[str], list[list[str]]]:
    """Returns its table."""

    def gain(curve: Weighted, metric: str) -> float:
        shift = 0 if curve.origin == curve.baseline else difference(results, curve.baseline, curve.origin, metric)
        return difference(results, curve.baseline, curve.name, metric) - shift

    origin = " or ".join(dict.fromkeys(curve.origin for curve in curves))
    metrics = list(dict.fromkeys(curve.metric.name for curve in curves))
    figure, rows = Figure(figsize=(6 * len(metrics), 4.2), layout="constrained"), []
    families = defaultdict(list)
    for curve in curves:
        cost, gained = -gain(curve, "psnr"), gain(curve, curve.metric.name)
        families[curve.metric.name, curve.family].append((cost, gained, curve.label))
        rows.append([curve.name, f"{cost:+.2f}", f"{gained:+.4g}"])
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics):
        own = {family: sorted(points) for (name, family), points in families.items() if name == metric}
        for number, (family, points) in enumerate(own.items()):
            costs, gains, _ = zip(*points)
            colour, offset = PALETTE[number % len(PALETTE)], (5, 5 if number % 2 else -11)
            axes.plot(costs, gains, "o-", color=colour, label=literal(family))
            for cost, gained, label in points:
                axes.annotate(label, (cost, gained), offset, textcoords="offset points", fontsize=8, color=colour)
        axes.plot(0, 0, "ks", label=literal(origin))
        axes.set(xlabel="PSNR lost at equal rate (dB)", ylabel=f"change in {literal(metric)} at equal rate")
        axes.margins(0.25, 0.15)
        axes.grid(alpha=0.3)
        axes.legend()
    save_figure(figure, path)
    return [f"at equal rate, against {origin}", "dB of PSNR lost", "change in its metric"], rows
