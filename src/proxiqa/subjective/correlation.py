"""The agreement of metrics with a study's scores: overall, by codec and by level."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.metrics.agreement import Agreement, Logistic, agreement, intervals, rank_correlation
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import insist_on, score_pixels
from proxiqa.runtime.parallel import parallel_map
from proxiqa.subjective.study import Stimulus

LEAST_STIMULI = 4


@dataclass(frozen=True)
class Correlation:
    metric: str
    #: ``all``, ``codec`` or ``level``.
    by: str
    group: str
    stimuli: int
    #: Whether the metric rises with the opinion scores. If it falls, rank correlations have their sign turned.
    rising: bool
    value: Agreement
    low: Agreement
    high: Agreement


def score_stimuli(stimuli: Sequence[Stimulus], metrics: Sequence[Metric], insist: bool) -> dict[str, np.ndarray]:
    """NaN where an image has a size that a metric cannot score."""

    def score(stimulus: Stimulus) -> dict[str, list[float]]:
        reference, distorted = stimulus.read()
        insist_on(metrics if insist else (), reference.shape[1], reference.shape[0], stimulus.name)
        fitting = [metric for metric in metrics if metric.can_score(reference.shape[1], reference.shape[0])]
        return score_pixels(fitting, reference[None], distorted[None])

    rows = list(parallel_map(score, stimuli, len(stimuli), "scoring"))
    return {metric.name: np.array([row.get(metric.name, [np.nan])[0] for row in rows]) for metric in metrics}


def _groups(stimuli: Sequence[Stimulus]) -> Iterator[tuple[str, str, np.ndarray]]:
    yield "all", "all", np.ones(len(stimuli), bool)
    for trait in ("codec", "level"):
        labels = np.array([getattr(stimulus, trait) for stimulus in stimuli])
        if len(set(labels)) > 1:
            yield from ((trait, str(label), labels == label) for label in dict.fromkeys(labels) if label)


def correlate(
    stimuli: Sequence[Stimulus], scores: dict[str, np.ndarray], rises: Mapping[str, bool]
) -> list[Correlation]:
    """Each group has a logistic fit of its own.

    ``rises`` has the metrics that are known to rise, or to fall, with the opinion scores. If one does the opposite its
    correlations are negative. The direction of the others is taken from the data.
    """
    mos = np.array([stimulus.mos for stimulus in stimuli])
    if len(mos) < LEAST_STIMULI or not np.ptp(mos):
        raise ProxiqaError(f"a correlation needs {LEAST_STIMULI} or more stimuli whose scores are not all the same")
    found = []
    for name, values in scores.items():
        usable = np.isfinite(values)
        if not usable.all():
            warn(f"{name} has no finite score for {(~usable).sum()} of {len(mos)} stimuli, which are left out for it")
        rising = rises.get(name, usable.sum() < 2 or not rank_correlation(values[usable], mos[usable]) < 0)
        for by, group, members in _groups(stimuli):
            raw, truth = values[members & usable] * (1 if rising else -1), mos[members & usable]
            figures = [Agreement(*[np.nan] * 4)] * 3
            if len(truth) >= LEAST_STIMULI and np.ptp(raw):
                mapped = Logistic(raw, truth)(raw)
                figures = [agreement(raw, mapped, truth), *intervals(raw, mapped, truth)]
            found.append(Correlation(name, by, group, len(truth), rising, *figures))
    return found
