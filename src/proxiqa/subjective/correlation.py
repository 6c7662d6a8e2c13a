"""The agreement of metrics with a study's scores: overall, by codec and by level, or within groups."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.sheets import is_number, to_number
from proxiqa.metrics.agreement import Agreement, agreement, fit_logistic, intervals, rank_correlation
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import insist_on, score_pixels
from proxiqa.runtime.parallel import parallel_map
from proxiqa.subjective.resampling import Units, mean_interval
from proxiqa.subjective.study import Stimulus

LEAST_STIMULI, _LEAST_IN_GROUP = 4, 3
_UNDEFINED = Agreement(*[np.nan] * 4)


class Correlation(NamedTuple):
    metric: str
    #: ``all``, ``codec``, ``level`` or ``group``. In a study with groups, ``all`` is their mean.
    by: str
    group: str
    stimuli: int
    #: Whether the metric rises with the opinion scores. If it falls, rank correlations have their sign turned.
    rising: bool
    value: Agreement
    low: Agreement = _UNDEFINED
    high: Agreement = _UNDEFINED

    @property
    def direction(self) -> str:
        return "rising" if self.rising else "falling"


def score_stimuli(stimuli: Sequence[Stimulus], metrics: Sequence[Metric], insist: bool) -> dict[str, np.ndarray]:
    """NaN where an image has a size that a metric cannot score."""

    def score(stimulus: Stimulus) -> dict[str, float]:
        reference, distorted = stimulus.read()
        height, width = reference.shape[1:3]
        insist_on(metrics if insist else (), width, height, stimulus.name)
        fitting = [metric for metric in metrics if metric.can_score(width, height)]
        found = score_pixels(fitting, reference, distorted)
        return {each.name: each.worst_of(found[each.name]) for each in fitting}

    rows = list(parallel_map(score, stimuli, len(stimuli), "scoring"))
    return {metric.name: np.array([row.get(metric.name, np.nan) for row in rows]) for metric in metrics}


def _numbers_in(level: str) -> list[float]:
    """A key that puts 2 before 10 and q5 before q30, and leaves words such as low and high in the sheet's order."""
    return [to_number(text) for text in ([level] if is_number(level) else re.findall(r"[0-9]+(?:\.[0-9]+)?", level))]


def _parts(stimuli: Sequence[Stimulus]) -> Iterator[tuple[str, str, np.ndarray]]:
    """The whole study, each codec and each level, with a mask of its stimuli."""
    yield "all", "all", np.ones(len(stimuli), bool)
    for trait in ("codec", "level"):
        labels = [getattr(stimulus, trait) for stimulus in stimuli]
        counts = Counter(labels)
        for label in sorted(counts, key=_numbers_in) if trait == "level" else counts:
            if label and 1 < counts[label] < len(labels):
                yield trait, label, np.array(labels) == label


def opinions(stimuli: Sequence[Stimulus]) -> np.ndarray:
    return np.array([stimulus.mos for stimulus in stimuli])


def rankable_groups(stimuli: Sequence[Stimulus], usable: np.ndarray) -> dict[str, np.ndarray]:
    """The ``usable`` members of each group that has enough of them, with scores that differ."""
    members, mos = defaultdict(list), opinions(stimuli)
    for number in np.flatnonzero(usable):
        members[stimuli[number].group].append(number)
    return {group: np.array(own) for group, own in members.items() if len(own) >= _LEAST_IN_GROUP and np.ptp(mos[own])}


def rank_correlations(values: np.ndarray, mos: np.ndarray, groups: Mapping[str, np.ndarray]) -> np.ndarray:
    """One for each group. It is 0 where the metric gives all the same score, and so ranks nothing."""
    return np.nan_to_num([rank_correlation(values[own], mos[own]) for own in groups.values()])


def correlate(
    stimuli: Sequence[Stimulus], scores: dict[str, np.ndarray], rises: Mapping[str, bool], units: Units
) -> list[Correlation]:
    """Each part of the study has a logistic fit of its own.

    ``rises`` has the metrics that are known to rise, or to fall, with the opinion scores. If one does the opposite its
    correlations are negative. The direction of the others is taken from the data.
    """
    mos, grouped = opinions(stimuli), any(stimulus.group for stimulus in stimuli)
    if len(mos) < LEAST_STIMULI or not np.ptp(mos):
        raise ProxiqaError(f"a correlation needs {LEAST_STIMULI} or more stimuli whose scores are not all the same")
    rankable = rankable_groups(stimuli, np.isfinite(mos))
    need = f"{_LEAST_IN_GROUP} or more stimuli whose scores differ"
    if not rankable:
        raise ProxiqaError(f"no group has {need}; check the column that --group names")
    if poor := sorted({stimulus.group for stimulus in stimuli} - set(rankable)):
        warn(f"a group needs {need}, so {len(poor)} are left out, such as {poor[0]}")
    found: list[Correlation] = []
    for name, values in scores.items():
        usable = np.isfinite(values)
        if not usable.all():
            warn(f"{name} has no finite score for {(~usable).sum()} of {len(mos)} stimuli, which are left out for it")
        rising = rises.get(name, bool(rank_correlations(values, mos, rankable_groups(stimuli, usable)).sum() >= 0))
        values = values if rising else -values
        found += (
            _within_groups(name, rising, values, stimuli, units) if grouped else _pooled(name, rising, values, stimuli)
        )
    return found


def _pooled(name: str, rising: bool, values: np.ndarray, stimuli: Sequence[Stimulus]) -> Iterator[Correlation]:
    usable, mos = np.isfinite(values), opinions(stimuli)
    for by, part, members in _parts(stimuli):
        raw, truth = values[members & usable], mos[members & usable]
        figures = [_UNDEFINED]
        if len(truth) >= LEAST_STIMULI and np.ptp(raw):
            mapped = fit_logistic(raw, truth)(raw)
            figures = [agreement(raw, mapped, truth), *intervals(raw, mapped, truth)]
        yield Correlation(name, by, part, len(truth), rising, *figures)


def _within_groups(
    name: str, rising: bool, values: np.ndarray, stimuli: Sequence[Stimulus], units: Units
) -> list[Correlation]:
    mos, groups = opinions(stimuli), rankable_groups(stimuli, np.isfinite(values))
    if not groups:
        return [Correlation(name, "all", "all", 0, rising, _UNDEFINED)]
    each = []
    for group, own in groups.items():
        raw, truth = values[own], mos[own]
        figures = agreement(raw, fit_logistic(raw, truth)(raw), truth) if np.ptp(raw) else (0, 0, 0, truth.std())
        each.append(Correlation(name, "group", group, len(own), rising, Agreement(*np.nan_to_num(figures).tolist())))
    table, owners = np.array([one.value for one in each]), units.of[[own[0] for own in groups.values()]]
    ends = [mean_interval(column, owners) for column in table.T]
    low, high = np.clip(np.transpose(ends), [-1, -1, -1, 0], [1, 1, 1, np.inf])
    means = (Agreement(*figures.tolist()) for figures in (table.mean(axis=0), low, high))
    return [Correlation(name, "all", "all", sum(one.stimuli for one in each), rising, *means), *each]
