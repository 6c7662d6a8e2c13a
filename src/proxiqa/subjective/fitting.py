"""Fitting a metric to a study, cross-validated by reference as in NNCD-IQA (Khan and others 2022)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from proxiqa.errors import ProxiqaError
from proxiqa.metrics.fitted.base import QualityModel
from proxiqa.metrics.learned import LearnedMetric
from proxiqa.subjective.correlation import opinions
from proxiqa.subjective.study import Stimulus


def reference_numbers(stimuli: Sequence[Stimulus]) -> np.ndarray:
    """For each stimulus, the place of its reference's file among all."""
    return np.unique([str(each.files and each.files[0].resolve()) for each in stimuli], return_inverse=True)[1]


def assign_folds(stimuli: Sequence[Stimulus], folds: int, seed: int) -> np.ndarray:
    """The fold of each stimulus, which is that of its reference."""
    references = reference_numbers(stimuli)
    if not 2 <= folds <= (count := references.max() + 1):
        raise ProxiqaError(f"there must be from 2 folds to as many as references ({count}), not {folds}")
    return (np.random.default_rng(seed).permutation(count) % folds)[references]


class Fitter(ABC):
    """Fits one kind of model to parts of a study. ``chosen`` is always the numbers of a part's stimuli."""

    def __init__(self, stimuli: Sequence[Stimulus], name: str, lower_is_better: bool) -> None:
        self.stimuli, self.name, self.lower_is_better = stimuli, name, lower_is_better

    @abstractmethod
    def _fit(self, chosen: np.ndarray, targets: np.ndarray, label: str) -> QualityModel:
        """``targets`` run from 0 for the worst to 1 for the best."""

    @abstractmethod
    def _scores(self, metric: LearnedMetric, chosen: np.ndarray) -> list[float]: ...

    def fit(self, chosen: np.ndarray, label: str) -> LearnedMetric:
        scores = opinions(self.stimuli)[chosen]
        worst, best = sorted((float(scores.min()), float(scores.max())), reverse=self.lower_is_better)
        if worst == best:
            raise ProxiqaError(f"every stimulus of {label} has the score {best:g}, so there is nothing to learn")
        return LearnedMetric(self._fit(chosen, (scores - worst) / (best - worst), label), self.name, worst, best)

    def held_out_scores(self, folds: np.ndarray) -> np.ndarray:
        """Each stimulus's score from the model that never saw its reference."""
        scores = np.empty(len(folds))
        for fold in range(folds.max() + 1):
            metric = self.fit(np.flatnonzero(folds != fold), f"fold {fold + 1}")
            scores[folds == fold] = self._scores(metric, np.flatnonzero(folds == fold))
        return scores
