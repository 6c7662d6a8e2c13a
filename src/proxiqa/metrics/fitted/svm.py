"""Support vector machines, which scikit-learn fits and torch evaluates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from proxiqa.errors import needs_extra
from proxiqa.metrics.fitted.arrays import Arrays
from proxiqa.metrics.fitted.base import Examples, FeatureModel

_COSTS, _GAMMAS = (0.25, 2, 16, 128), (0.25, 1, 4, 16)  # γ is these over the count of features
_FOLDS, _MOST_SEARCHED = 4, 1500
LEAST_IN_CLASS = _FOLDS


class Svm(Arrays):
    """K machines on N×F features, ``Σ wᵢ·exp(−γ·‖x − vᵢ‖²) + b`` with ``x = slopes·features + intercepts``."""

    slopes: Tensor
    intercepts: Tensor
    vectors: Tensor
    weights: Tensor
    gamma: Tensor
    bias: Tensor

    def __init__(self) -> None:
        super().__init__("slopes", "intercepts", "vectors", "weights", "gamma", "bias")

    def forward(self, features: Tensor) -> Tensor:
        """N×K."""
        distances = torch.cdist(features * self.slopes + self.intercepts, self.vectors).square()
        return (torch.exp(-self.gamma * distances[:, :, None]) * self.weights).sum(dim=1) + self.bias

    def rescale(self, features: np.ndarray) -> np.ndarray:
        """Map each feature's range to [0, 1]. One that never varies is ignored from then on."""
        span = np.ptp(features, axis=0)
        slopes = np.divide(1, span, out=np.zeros_like(span), where=span > 1e-12)
        self.store(slopes=slopes, intercepts=-slopes * features.min(axis=0))
        return features * slopes + self.intercepts.numpy()

    def adopt(self, machines: Sequence[Any]) -> None:
        """Take over scikit-learn's regressors or two-class classifiers."""
        self.store(
            vectors=np.concatenate([each.support_vectors_ for each in machines]),
            weights=torch.block_diag(*(torch.tensor(each.dual_coef_).T for each in machines)),
            gamma=[each.gamma for each in machines],
            bias=[each.intercept_[0] for each in machines],
        )

    def fit(self, features: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> None:
        """One regressor, for targets in [0, 1]."""
        self.adopt([fit_svr(self.rescale(features), targets, groups)])

    def fit_classes(self, features: np.ndarray, classes: Sequence[np.ndarray]) -> None:
        """For each mask of N, a machine that gives its log odds against the rest, by Platt's scaling (1999)."""
        with needs_extra("fitting an SVM"):
            from sklearn.linear_model import LogisticRegression
            from sklearn.model_selection import cross_val_predict
            from sklearn.svm import SVC

        inputs = self.rescale(features)
        if len(classes) == 1:
            self.store(vectors=inputs[:1], weights=[[0]], gamma=[0], bias=[0])
            return
        machines, lines = [SVC(C=_COSTS[-1], gamma=1 / inputs.shape[1]).fit(inputs, own) for own in classes], []
        for machine, own in zip(machines, classes):
            margins = cross_val_predict(machine, inputs, own, cv=_FOLDS, method="decision_function")
            platt = LogisticRegression().fit(margins[:, None], own)
            lines.append((platt.coef_.item(), platt.intercept_.item()))
        self.adopt(machines)
        slopes, intercepts = self.bias.new_tensor(lines).T
        self.store(weights=slopes * self.weights, bias=slopes * self.bias + intercepts)


class SvrModel(FeatureModel):
    """One SVR on a subclass's features."""

    libraries = ("sklearn",)

    def __init__(self) -> None:
        super().__init__()
        self.svr = Svm()

    def fit(self, examples: Examples) -> None:
        self.svr.fit(examples.features, examples.targets, examples.groups)

    def predict(self, features: Tensor) -> Tensor:
        return self.svr(features)[:, 0]


def fit_svr(inputs: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Any:
    """A ν-SVR (Schölkopf and others 2000) whose C and γ do best in a cross-validation that splits no group."""
    with needs_extra("fitting an SVR"):
        from sklearn.model_selection import GridSearchCV, GroupKFold
        from sklearn.svm import NuSVR

    svr, count = NuSVR(C=2, gamma=1 / inputs.shape[1]), inputs.shape[1]
    some = np.random.default_rng(0).permutation(len(inputs))[:_MOST_SEARCHED]
    if (folds := min(len(set(groups[some])), _FOLDS)) > 1:
        grid = {"C": _COSTS, "gamma": [gamma / count for gamma in _GAMMAS]}
        search = GridSearchCV(svr, grid, scoring="neg_mean_squared_error", cv=GroupKFold(folds), refit=False)
        svr.set_params(**search.fit(inputs[some], targets[some], groups=groups[some]).best_params_)
    return svr.fit(inputs, targets)
