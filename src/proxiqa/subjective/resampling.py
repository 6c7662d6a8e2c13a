"""Uncertainty from a bootstrap over reference images, since the stimuli of one picture are not independent."""

import hashlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from proxiqa.subjective.study import Stimulus

_RESAMPLES = 1000


class Units(NamedTuple):
    """What is drawn as a whole."""

    #: In the plural, for a report.
    name: str
    #: The unit of each stimulus, from 0.
    of: np.ndarray

    @property
    def number(self) -> int:
        return int(self.of.max()) + 1

    def draws(self) -> np.ndarray:
        """Resamples × units: how often each is drawn."""
        return np.random.default_rng(0).multinomial(self.number, np.full(self.number, 1 / self.number), _RESAMPLES)


def units_of(stimuli: Sequence[Stimulus]) -> Units:
    """The references, of which copies count as one. Failing that, the groups or the single stimuli."""

    @cache
    def digest(path: Path) -> str:
        return hashlib.sha256(path.read_bytes()).hexdigest()

    references = [digest(each.files[0]) if each.files else each.content for each in stimuli]
    groups = [each.group for each in stimuli]
    groups_are_whole = not any(groups) or len(set(zip(groups, references))) == len(set(groups))
    if all(references) and len(set(references)) > 1 and groups_are_whole:
        return Units("references", np.unique(references, return_inverse=True)[1])
    if any(groups):
        return Units("groups", np.unique(groups, return_inverse=True)[1])
    return Units("stimuli", np.arange(len(stimuli)))


def interval(value: float, resampled: np.ndarray, units: int) -> tuple[float, float]:
    """95 %, from the bootstrap's standard error and Student's t. Its percentiles are too narrow with few units."""
    resampled = resampled[np.isfinite(resampled)]
    if units < 2 or len(resampled) < 2:
        return np.nan, np.nan
    reach = stats.t.ppf(0.975, units - 1) * resampled.std() * np.sqrt(units / (units - 1))
    return float(value - reach), float(value + reach)


def resampled_means(values: np.ndarray, owners: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The mean of ``values`` in each resample, where ``owners`` are their units."""
    uses = draws[:, owners]
    return uses @ values / np.where(uses.any(axis=1), uses.sum(axis=1), np.nan)
