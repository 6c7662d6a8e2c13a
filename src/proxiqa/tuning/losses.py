"""Whatever a file is tuned for, as a loss with a gradient: a metric's own, a proxy's, or a weighted squared error."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from proxiqa.errors import UnavailableError, warn
from proxiqa.io.images import to_tensor
from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import grey
from proxiqa.proxies.loss import ProxyLoss

#: Rows and columns of a picture.
Tile = tuple[slice, slice]

_CROP_SIDES = (128, 160, 192, 224, 256, 384, 512)
_MOST_CROPS, _LESSON_PIXELS, _FIRST_LESSONS = 8, 8 * 128**2, 25


class Loss(ABC):
    @abstractmethod
    def __call__(self, reference: Tensor, distorted: Tensor, tile: Tile) -> Tensor:
        """One number, lower is better, for a 1×3×h×w tile of the picture."""

    def learn(self, reference: np.ndarray, distorted: np.ndarray) -> None:  # noqa: B027
        """See the latest decoded picture."""

    def close(self) -> None:  # noqa: B027
        """End the programs that it started."""


class SquaredError(Loss):
    """Of RGB, or with H×W ``weights`` of luma."""

    def __init__(self, weights: Tensor | None = None) -> None:
        self._weights = weights

    def __call__(self, reference: Tensor, distorted: Tensor, tile: Tile) -> Tensor:
        if self._weights is None:
            return (distorted - reference).square().mean()
        return (self._weights[tile].to(reference.device) * grey(distorted - reference).square()).mean()


class OwnGradient(Loss):
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def __call__(self, reference: Tensor, distorted: Tensor, tile: Tile) -> Tensor:
        score = self._metric.differentiable_score(reference, distorted).sum()
        return -score if self._metric.higher_is_better else score


class FittedProxy(Loss):
    """The proxy of training, taught on crops of this picture's own files: many at first, then a batch for each file."""

    def __init__(self, metric: Metric, device: str) -> None:
        self._loss = ProxyLoss(metric, share=1).to(device)
        self._device, self._random = device, np.random.default_rng(0)
        self._lessons = _FIRST_LESSONS

    def __call__(self, reference: Tensor, distorted: Tensor, tile: Tile) -> Tensor:
        return self._loss.learner.estimate(reference, distorted).sum()

    def learn(self, reference: np.ndarray, distorted: np.ndarray) -> None:
        height, width = reference.shape[:2]
        shapes = ((min(side, height), min(side, width)) for side in _CROP_SIDES)
        rows, columns = next((each for each in shapes if self._loss.metric.can_score(*each[::-1])), (height, width))
        count = min(math.ceil(_LESSON_PIXELS / (rows * columns)), _MOST_CROPS)
        for _ in range(self._lessons):
            corners = self._random.integers((height - rows + 1, width - columns + 1), size=(count, 2))
            pair = [
                to_tensor(np.stack([each[top : top + rows, left : left + columns] for top, left in corners]))
                for each in (reference, distorted)
            ]
            pair = [each.to(self._device) for each in pair]
            self._loss.calibrate(pair[0])
            self._loss.update(*pair)
        self._lessons = 1

    def close(self) -> None:
        self._loss.close()


def loss_for(metric: Metric, device: str) -> Loss:
    """A proxy also stands in for a gradient that only an extra has."""
    if metric.differentiable:
        side = next((side for side in _CROP_SIDES if metric.can_score(side, side)), metric.min_size)
        try:
            metric.differentiable_score(*torch.zeros(2, 1, 3, side, side, device=device))
            return OwnGradient(metric)
        except UnavailableError as error:
            warn(f"a proxy stands in, which gains less, since {error}")
    return FittedProxy(metric, device)
