"""How well predictions follow scores."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

_LEAST_FOR_LOGISTIC = 10  # fewer points would be fitted almost exactly by five parameters
_RESAMPLES = 1000
_LARGEST_PAIR_TABLE = 1500


class Agreement(NamedTuple):
    plcc: float
    srocc: float
    krocc: float
    rmse: float


def _pearson(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Along the last axis; NaN where either side is constant."""
    varied = (np.ptp(x, axis=-1) > 0) & (np.ptp(y, axis=-1) > 0)
    x, y = x - x.mean(axis=-1, keepdims=True), y - y.mean(axis=-1, keepdims=True)
    return (x * y).sum(axis=-1) / np.sqrt(np.where(varied, (x * x).sum(axis=-1) * (y * y).sum(axis=-1), np.nan))


def _spearman(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _pearson(stats.rankdata(x, axis=-1), stats.rankdata(y, axis=-1))


def rank_correlation(x: np.ndarray, y: np.ndarray) -> float:
    return float(_spearman(x, y))


def repeated_rank_correlations(x: np.ndarray, y: np.ndarray, uses: np.ndarray) -> np.ndarray:
    """SROCC for each row of ``uses``, which says how often each point is repeated."""

    def centred_ranks(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        below = np.pad(uses[:, order].cumsum(axis=1), ((0, 0), (1, 0)))
        first, last = (np.searchsorted(values[order], values), np.searchsorted(values[order], values, "right"))
        return (below[:, first] + below[:, last] - below[:, -1:]) / 2

    x, y = centred_ranks(x), centred_ranks(y)
    spread = (uses * x * x).sum(axis=1) * (uses * y * y).sum(axis=1)
    return (uses * x * y).sum(axis=1) / np.sqrt(np.where(spread > 0, spread, np.nan))


def _linear(raw: np.ndarray, mapped: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """PLCC, with the sign of the ranks: a fitted mapping would turn predictions that run the wrong way round."""
    return np.where(_spearman(raw, truth) < 0, -np.abs(plcc := _pearson(mapped, truth)), plcc)


def agreement(raw: np.ndarray, mapped: np.ndarray, truth: np.ndarray) -> Agreement:
    """Rank correlations of the ``raw`` predictions, and the others of those ``mapped`` to the scale of ``truth``."""
    rmse = np.sqrt(np.mean((mapped - truth) ** 2))
    return Agreement(
        *map(float, (_linear(raw, mapped, truth), _spearman(raw, truth), stats.kendalltau(raw, truth)[0], rmse))
    )


def intervals(raw: np.ndarray, mapped: np.ndarray, truth: np.ndarray) -> tuple[Agreement, Agreement]:
    """The ends of 95 % percentile intervals over resampled points, with the mapping held fixed."""
    random = np.random.default_rng(0)
    count = len(truth)
    samples = []
    for _ in range(_RESAMPLES // 250):
        picks = random.integers(count, size=(250, count))
        rmse = np.sqrt(np.mean((mapped - truth)[picks] ** 2, axis=1))
        samples.append(
            [
                _linear(raw[picks], mapped[picks], truth[picks]),
                _spearman(raw[picks], truth[picks]),
                _kendall(raw, truth, picks),
                rmse,
            ]
        )
    defined = [values[~np.isnan(values)] for values in np.concatenate(samples, axis=1)]
    low, high = zip(*(np.percentile(values, (2.5, 97.5)) if len(values) else (np.nan, np.nan) for values in defined))
    return Agreement(*map(float, low)), Agreement(*map(float, high))


def _kendall(x: np.ndarray, y: np.ndarray, picks: np.ndarray) -> np.ndarray:
    """τ-b of each resample. For a small study, one table of all pairs serves every resample."""
    if len(x) > _LARGEST_PAIR_TABLE:
        return np.array([stats.kendalltau(x[each], y[each])[0] for each in picks])
    uses = np.array([np.bincount(each, minlength=len(x)) for each in picks], dtype=float)
    order_x, order_y = np.sign(x[:, None] - x), np.sign(y[:, None] - y)
    both, untied_x, untied_y = (
        ((uses @ pairs) * uses).sum(axis=1) for pairs in (order_x * order_y, order_x**2, order_y**2)
    )
    return both / np.sqrt(np.where(untied_x * untied_y > 0, untied_x * untied_y, np.nan))


class Logistic:
    """The least-squares fit of ``β1·(1/2 − 1/(1 + exp(β2·(x − β3)))) + β4·x + β5``, or a line if there are few points.

    For given β2 and β3 the rest is linear. So those two are searched on a grid and then refined, which avoids the poor
    local minima that a fit of all five from one guess falls into.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self._centre, self._spread = x.mean(), x.std() or 1.0
        self._bend: np.ndarray | None = None

        def misses(bend: np.ndarray) -> np.ndarray:
            terms = self._terms(x, bend)
            return terms @ np.linalg.lstsq(terms, y, rcond=1e-9)[0] - y

        if len(x) >= _LEAST_FOR_LOGISTIC:
            middles = np.quantile((x - self._centre) / self._spread, np.linspace(0, 1, 9))
            starts = [np.array([steepness, middle]) for steepness in (-1.0, 0.0, 1.0, 2.0, 3.0) for middle in middles]
            starts.sort(key=lambda bend: float(np.square(misses(bend)).sum()))
            bounds = ([-4, middles[0] - 10], [5, middles[-1] + 10])
            fits = [optimize.least_squares(misses, start, bounds=bounds) for start in starts[:3]]
            self._bend = min(fits, key=lambda fit: fit.cost).x
        self._weights = np.linalg.lstsq(self._terms(x, self._bend), y, rcond=1e-9)[0]

    def _terms(self, x: np.ndarray, bend: np.ndarray | None) -> np.ndarray:
        x = (x - self._centre) / self._spread
        step = [] if bend is None else [special.expit(np.exp(bend[0]) * (x - bend[1])) - 0.5]
        return np.stack([*step, x, np.ones_like(x)], axis=1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._terms(x, self._bend) @ self._weights
