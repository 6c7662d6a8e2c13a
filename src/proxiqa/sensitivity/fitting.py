"""Choosing and fitting the three SVR models, and testing any method on the held-out curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from sklearn.decomposition import PCA
from sklearn.model_selection import GroupKFold
from sklearn.svm import SVR

from proxiqa.errors import ProxiqaError, warn
from proxiqa.metrics.agreement import Agreement, agreement, rank_correlation
from proxiqa.runtime.parallel import parallel_map
from proxiqa.sensitivity.curves import Tube
from proxiqa.sensitivity.predictor import Predictor, Projection, Svr, curve, raw_inputs

_MEAN_COMPONENTS, _VARIANCE_COMPONENTS = (4, 8, 16, 32), (0, 2)
_PENALTIES, _WIDTHS = (1.0, 10.0), (0.03, 0.15)  # the SVR's C and gamma
_BENDS = np.sinh(np.linspace(-3, 1, 41))
_TEST_SHARE = 0.2
_LEAST_GROUPS = 5


class Choice(NamedTuple):
    backbone: str
    mean_components: int
    variance_components: int
    penalty: float
    gamma: float


class Points(NamedTuple):
    """Every scored level of some tubes."""

    tubes: np.ndarray
    #: The plain MSE, then each classical rule's.
    errors: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class Fitted:
    predictor: Predictor
    choice: Choice
    validation_srcc: float


def _shape(error: np.ndarray, scores: np.ndarray, bends: np.ndarray, least_slope: float) -> tuple[float, float]:
    """The logarithm of the slope, and the inverse hyperbolic sine of the bend, of the curve nearest to the scores."""
    shapes = curve(np.ones(1), bends[:, None], error)
    slopes = np.maximum(shapes @ scores / np.maximum(np.square(shapes).sum(axis=1), 1e-12), least_slope)
    best = (np.square(slopes[:, None] * shapes - scores).sum(axis=1) + 1e-9 * np.abs(bends)).argmin()
    return np.log(slopes[best]), np.arcsinh(bends[best])


def _svr(inputs: np.ndarray, targets: np.ndarray, choice: Choice) -> Svr:
    centre, spread = targets.mean(), targets.std() or 1.0
    fitted = SVR(C=choice.penalty, gamma=choice.gamma).fit(inputs, (targets - centre) / spread)
    return Svr(
        fitted.support_vectors_,
        fitted.dual_coef_[0] * spread,
        fitted.intercept_ * spread + centre,
        np.array([choice.gamma]),
    )


class Experiment:
    """A fifth of the contents is set aside, and touches neither the PCA nor the search.

    Tubes of one source are alike, so whole sources are the contents, unless there are too few of them.
    """

    def __init__(self, tubes: Sequence[Tube], folds: int, seed: int) -> None:
        self.tubes = tubes
        labelled = np.array([bool(tube.scores) for tube in tubes])
        self.groups = np.array([tube.source for tube in tubes])
        if len(set(self.groups[labelled])) < _LEAST_GROUPS:
            self.groups = np.array([tube.content for tube in tubes])
            warn(
                f"there are fewer than {_LEAST_GROUPS} sources, so tubes of one source fall on both sides of the split"
            )
        contents = np.unique(self.groups[labelled])
        if len(contents) < _LEAST_GROUPS or folds < 2:
            raise ProxiqaError(
                f"a fit needs 2 or more folds and {_LEAST_GROUPS} or more tubes with curves; there are {len(contents)}"
            )
        aside = np.random.default_rng(seed).permutation(contents)[: round(_TEST_SHARE * len(contents))]
        self.held_out = np.isin(self.groups, aside)
        self.training, self.test = np.flatnonzero(labelled & ~self.held_out), np.flatnonzero(labelled & self.held_out)
        self.scored = np.concatenate([self.training, self.test])
        splitter = GroupKFold(min(folds, len(contents) - len(aside)))
        self._folds = [
            [self.training[side] for side in sides]
            for sides in splitter.split(self.training, groups=self.groups[self.training])
        ]
        points = self.points(self.training)
        if not np.ptp(points.scores) or not np.median(points.scores) >= 0 < points.scores.max():
            raise ProxiqaError(
                "the curves must be perceived differences: 0 for the reference, and rising with the damage"
            )
        self._typical_error = max(float(np.median(points.errors[:, 0])), 1e-3)
        self._least_slope = 1e-2 * float(np.abs(points.scores).mean())
        self._shape = cache(self._shape_of)

    def points(self, numbers: Sequence[int] | np.ndarray) -> Points:
        rows = [
            (number, self.tubes[number].errors[level], score)
            for number in numbers
            for level, score in self.tubes[number].scores.items()
        ]
        return Points._make(map(np.array, zip(*rows)))

    def _shape_of(self, number: int, kind: str) -> tuple[float, ...]:
        points = self.points([number])
        bends = _BENDS if kind == "exp" else np.zeros(1)
        return _shape(points.errors[:, 0] / self._typical_error, points.scores, bends, self._least_slope)[
            : 1 + (kind == "exp")
        ]

    def _projection(self, features: np.ndarray, counts: tuple[int, int]) -> Projection:
        """Fitted on every tube that is not set aside, curve or no curve. Each PCA's first component has variance 1."""
        seen = features[~self.held_out].astype(np.float64)
        axes = np.zeros((2, seen.shape[2], sum(counts)))
        for part, (count, start) in enumerate(zip(counts, (0, counts[0]))):
            if count:
                pca = PCA(count, random_state=0).fit(seen[:, part])
                axes[part, :, start : start + count] = pca.components_.T / np.sqrt(pca.explained_variance_[0] + 1e-12)
        return Projection(seen.mean(axis=0).flatten(), axes.reshape(-1, sum(counts)))

    def _fit(
        self, kind: str, features: np.ndarray, projection: Projection, choice: Choice, numbers: np.ndarray
    ) -> Predictor:
        if kind == "raw":
            points = self.points(numbers)
            inputs = raw_inputs(projection(features[points.tubes]), points.errors[:, 0] / self._typical_error)
            svrs = [_svr(inputs, points.scores, choice)]
        else:
            shapes = np.array([self._shape(number, kind) for number in numbers])
            svrs = [_svr(projection(features[numbers]), targets, choice) for targets in shapes.T]
        return Predictor(kind, projection, svrs, self._typical_error)

    def predict(self, predictor: Predictor, features: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        points = self.points(numbers)
        return predictor(features[points.tubes], points.errors[:, 0])

    def search(self, kind: str, features: dict[str, np.ndarray]) -> Fitted:
        """The settings with the best cross-validated SRCC, fitted on the whole training part."""
        most = int((~self.held_out).sum()) - 1
        projections = {
            (backbone, *counts): self._projection(values, counts)
            for backbone, values in features.items()
            for counts in product({min(count, most) for count in _MEAN_COMPONENTS}, _VARIANCE_COMPONENTS)
            if not counts[1] or values[:, 1].any()  # a still has no variance over time
        }
        truth = np.concatenate([self.points(validation).scores for _, validation in self._folds])

        def validate(choice: Choice) -> float:
            values, projection = features[choice.backbone], projections[choice[:3]]
            predictions = [
                self.predict(self._fit(kind, values, projection, choice, fitted), values, left)
                for fitted, left in self._folds
            ]
            return np.nan_to_num(rank_correlation(np.concatenate(predictions), truth), nan=-1)

        choices = [Choice(*key, *settings) for key in sorted(projections) for settings in product(_PENALTIES, _WIDTHS)]
        srcc, choice = max(
            zip(parallel_map(validate, choices, len(choices), f"searching {kind}"), choices), key=lambda pair: pair[0]
        )
        return Fitted(
            self._fit(kind, features[choice.backbone], projections[choice[:3]], choice, self.training),
            choice,
            float(srcc),
        )

    def judge(self, predictions: np.ndarray) -> Agreement:
        """Agreement on the test part, after a cubic that is fitted on the training part and held level beyond it.

        There is a prediction for each point of ``scored``.
        """
        truth = self.points(self.training).scores
        on_training, on_test = np.split(predictions.astype(np.float64), [len(truth)])
        if not np.ptp(on_training):  # as for the chroma of grey tubes
            return Agreement(*[np.nan] * len(Agreement._fields))
        cubic = np.polynomial.Polynomial.fit(on_training, truth, min(3, len(set(on_training)) - 1))
        return agreement(
            on_test, cubic(on_test.clip(on_training.min(), on_training.max())), self.points(self.test).scores
        )
