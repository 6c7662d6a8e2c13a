"""What a file is tuned for: the score that judges it, and the blend whose gradient leads there."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from proxiqa.io.images import Picture, to_tensor
from proxiqa.metrics.base import Metric
from proxiqa.metrics.psnr import Mse, PlanePsnr, Psnr
from proxiqa.metrics.selection import score_pictures
from proxiqa.metrics.ssimulacra2 import Ssimulacra2
from proxiqa.sensitivity.weighers import Weigher
from proxiqa.tuning.losses import Loss, OwnGradient, SquaredError, loss_for
from proxiqa.tuning.objective import tiles

# One metric alone is gamed, so it shares the objective with SSIMULACRA 2 and with the squared error.
_OWN, _PERCEPTUAL = 0.75, 0.25
_FOR_COLOUR = 0.1  # the squared error's share beside block weights, which know only luma


class Aim(ABC):
    """For one picture, whose pixels ``rgb`` are coded."""

    name: str

    @abstractmethod
    def score(self, decoded: np.ndarray) -> float:
        """Higher is better."""

    @abstractmethod
    def terms(self, pixel_share: float) -> list[tuple[float, Loss]]:
        """The objective's shares and losses."""


class ForMetric(Aim):
    def __init__(self, metric: Metric, picture: Picture, device: str) -> None:
        self._metric, self._picture, self._device = metric.unclipped(), picture, device
        self.name, self.sign = metric.name, 1 if metric.higher_is_better else -1
        height, width = picture.samples.shape[:2]
        metric.check_size(width, height)

    def score(self, decoded: np.ndarray) -> float:
        distorted = replace(self._picture, samples=decoded)
        return self.sign * score_pictures(self._metric, self._picture, distorted, self._device)

    def terms(self, pixel_share: float) -> list[tuple[float, Loss]]:
        metric, guard = self._metric, Ssimulacra2()
        if type(metric) in (Mse, Psnr):
            return [(1, SquaredError())]
        shared: list[tuple[float, Loss]] = [(1, loss_for(metric, self._device))]
        if not isinstance(metric, Ssimulacra2 | PlanePsnr | Mse) and guard.can_score(
            *self._picture.samples.shape[1::-1]
        ):
            shared = [(_OWN, shared[0][1]), (_PERCEPTUAL, OwnGradient(guard))]
        return [*(((1 - pixel_share) * share, loss) for share, loss in shared), (pixel_share, SquaredError())]


class ForWeights(Aim):
    """The PSNR of luma under a weight for each block, which comes from the reference alone."""

    name = "sensitivity"

    def __init__(self, weigher: Weigher, rgb: np.ndarray) -> None:
        self._weigher, self._rgb = weigher, rgb

    @cached_property
    def _loss(self) -> SquaredError:
        with torch.no_grad():
            weights: Tensor = self._weigher(to_tensor(self._rgb)[None], None).of_pixels(*self._rgb.shape[:2])
        return SquaredError(weights[0, 0])

    def score(self, decoded: np.ndarray) -> float:
        total = sum(
            self._loss(to_tensor(self._rgb[tile]), to_tensor(decoded[tile]), tile).item() * decoded[tile].size
            for tile in tiles(*decoded.shape[:2])
        )
        return -10 * math.log10(total / decoded.size) if total else math.inf

    def terms(self, pixel_share: float) -> list[tuple[float, Loss]]:
        return [(1 - _FOR_COLOUR, self._loss), (_FOR_COLOUR, SquaredError())]
