"""Raw ratings to mean opinion scores, after the observer screening of ITU-R BT.500."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.subjective.columns import Layout
from proxiqa.subjective.votes import read_votes


@dataclass(frozen=True)
class Ratings:
    stimuli: list[str]
    observers: list[str]
    #: Stimuli × observers, with NaN in the gaps.
    scores: np.ndarray
    #: For a trait that the sheets state, each stimulus's value.
    traits: dict[str, dict[str, str]]


def read_ratings(paths: Sequence[Path], layout: Layout) -> Ratings:
    """An observer's repeated ratings of a stimulus are averaged."""
    traits: dict[str, dict[str, str]] = {}
    stimuli: dict[str, str] = {}
    observers: dict[str, str] = {}
    votes = defaultdict(list)
    for path in paths:
        for stimulus, observer, score in read_votes(path, layout, traits):
            stimulus = stimuli.setdefault(stimulus.casefold().replace("\\", "/"), stimulus)
            if not np.isnan(score):
                votes[stimulus, observers.setdefault(observer.casefold(), observer)].append(score)
    if not votes:
        raise ProxiqaError(f"there are no ratings in {', '.join(map(str, paths))}")
    if repeats := sum(len(scores) > 1 for scores in votes.values()):
        warn(f"{repeats} times an observer rated a stimulus more than once; those ratings are averaged")
    rows, columns = ({name: number for number, name in enumerate(names.values())} for names in (stimuli, observers))
    scores = np.full((len(rows), len(columns)), np.nan)
    for (stimulus, observer), given in votes.items():
        scores[rows[stimulus], columns[observer]] = fmean(given)
    return Ratings(list(rows), list(columns), scores, traits)


def rejected_observers(scores: np.ndarray) -> np.ndarray:
    """BT.500's kurtosis test: who is far from the mean in over 5 % of their ratings, and on both sides alike."""
    above, below = np.zeros((2, scores.shape[1]))
    for row in scores:
        given = row[~np.isnan(row)]
        if len(given) < 2 or not np.ptp(given):
            continue  # where all agree, the limits would be the mean itself and everyone an outlier
        deviations = given - given.mean()
        kurtosis = np.mean(deviations**4) / np.mean(deviations**2) ** 2
        limit = (2 if 2 <= kurtosis <= 4 else np.sqrt(20)) * given.std(ddof=1)
        above += row >= given.mean() + limit
        below += row <= given.mean() - limit
    return (above + below > 0.05 * (~np.isnan(scores)).sum(axis=0)) & (np.abs(above - below) < 0.3 * (above + below))


def mean_opinion(row: np.ndarray) -> tuple[float, float, float, int]:
    """The mean, the sample deviation, BT.500's half-width of the 95 % interval (1.96·S/√N) and N."""
    given = row[~np.isnan(row)]
    deviation = given.std(ddof=1) if len(given) > 1 else np.nan
    return given.mean() if len(given) else np.nan, deviation, 1.96 * deviation / np.sqrt(max(len(given), 1)), len(given)
