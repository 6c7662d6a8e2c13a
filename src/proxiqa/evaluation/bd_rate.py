"""Bjøntegaard-delta rate: the mean change in size at equal score, over the scores that both curves reach."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from proxiqa.metrics.base import Metric

#: Pairs of rate and score.
Curve = Iterable[tuple[float, float]]

_LEAST_POINTS = {"pchip": 2, "cubic": 4}
_SMALL_OVERLAP = 0.5  # of the shorter curve's span of scores
_STRAY = 0.05  # the mean distance of a cubic from its points' PCHIP, in the logarithm of the rate
_RESAMPLES = 2000


@dataclass(frozen=True)
class BdRate:
    #: In percent; NaN if it is undefined.
    value: float
    flags: frozenset[str]


@dataclass(frozen=True)
class Summary:
    """Of the images whose BD-rate is defined. What needs more images than there are is NaN."""

    mean: float
    std: float
    low: float
    high: float
    images: int
    left_out: int
    flags: Counter[str]

    def remark(self) -> str:
        notes = [f"undefined for {self.left_out}, left out"] * bool(self.left_out)
        return "; ".join(notes + [f"{flag} in {count}" for flag, count in sorted(self.flags.items())])


def _rising(curve: Curve, metric: Metric, flags: set[str]) -> np.ndarray:
    """Rates and goodness (the score, turned so that more is better), both strictly rising."""
    sign = 1 if metric.higher_is_better else -1
    kept: list[tuple[float, float]] = []
    for rate, score in sorted(set(curve), key=lambda point: (point[0], -sign * point[1])):
        # A score at the end of its scale was reached at some lower rate that was not measured.
        if not metric.low < score < metric.high:
            flags.add("saturated points dropped")
        elif kept and sign * score <= kept[-1][1]:
            flags.add("non-monotonic points dropped")
        else:
            kept.append((rate, sign * score))
    return np.array(kept).reshape(-1, 2).T


def _cubic_strays(rates: np.ndarray, scores: np.ndarray, span: np.ndarray) -> bool:
    """Whether the polynomial turns back or leaves its points within ``span``, as it does where a score saturates."""
    from scipy.interpolate import pchip_interpolate

    cubic = np.polynomial.Polynomial.fit(scores, np.log(rates), 3)(span)
    return bool(
        np.diff(cubic).min() < 0 or np.abs(cubic - pchip_interpolate(scores, np.log(rates), span)).mean() > _STRAY
    )


def bd_rate(baseline: Curve, test: Curve, metric: Metric, method: str = "pchip") -> BdRate:
    """Negative when ``test`` needs fewer bits than ``baseline``."""
    import bjontegaard  # it imports pyplot, which takes a while

    flags: set[str] = set()
    curves = [_rising(curve, metric, flags) for curve in (baseline, test)]
    if min(curve.shape[1] for curve in curves) < _LEAST_POINTS[method]:
        return BdRate(math.nan, frozenset({*flags, "too few points"}))
    low, high = max(scores[0] for _, scores in curves), min(scores[-1] for _, scores in curves)
    if high <= low:
        return BdRate(math.nan, frozenset({*flags, "no overlap"}))
    if high - low < _SMALL_OVERLAP * min(np.ptp(scores) for _, scores in curves):
        flags.add("small overlap")
    if method == "cubic" and any(_cubic_strays(rates, scores, np.linspace(low, high, 100)) for rates, scores in curves):
        flags.add("cubic does not follow its points")
    value = bjontegaard.bd_rate(*curves[0], *curves[1], method=method, require_matching_points=False, min_overlap=0)
    return BdRate(float(value) if math.isfinite(value) else math.nan, frozenset(flags))


def summarise(rates: list[BdRate]) -> Summary:
    """The mean, the sample deviation and a 95 % percentile bootstrap interval of the mean."""
    values = np.array([rate.value for rate in rates if not math.isnan(rate.value)])
    std = low = high = math.nan
    if len(values) > 1:
        random = np.random.default_rng(0)
        means = [
            values[random.integers(len(values), size=(100, len(values)))].mean(axis=1) for _ in range(_RESAMPLES // 100)
        ]
        std, (low, high) = values.std(ddof=1), np.percentile(means, (2.5, 97.5))
    mean = values.mean() if len(values) else math.nan
    flags = Counter(flag for rate in rates for flag in rate.flags)
    return Summary(float(mean), float(std), float(low), float(high), len(values), len(rates) - len(values), flags)
