"""Squared error and the scores made from it."""

import math
from collections.abc import Sequence
from statistics import fmean

import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import Planes
from proxiqa.metrics.planar import Colour, PlaneMetric

_PLANES = {"y": (0,), "cb": (1,), "cr": (2,), "yuv": (0, 1, 2)}


def mse(reference: Tensor, distorted: Tensor) -> Tensor:
    """``255²·mean((x − y)²)`` for each of N×C×H×W images in [0, 1]: the squared error in 8-bit units."""
    return (distorted - reference).square_().mean(dim=(1, 2, 3)) * 255**2


def psnr(error: Tensor, peak: float = 255) -> Tensor:
    """``10·log10(peak² / MSE)`` in dB."""
    return 10 * (peak**2 / error).log10()


def pooled_psnr(scores: Sequence[float]) -> float:
    """The PSNR of the frames' mean squared error, as FFmpeg gives it."""
    error = fmean(10 ** (-score / 10) for score in scores)
    return -10 * math.log10(error) if error else math.inf


class Mse(Metric):
    """Mean squared error over R, G and B, in 8-bit units."""

    differentiable = True

    def __init__(self, name: str = "mse", share: float = 0.0) -> None:
        super().__init__(name, (0, 255**2), higher_is_better=False, share=share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return mse(reference, distorted)


class LumaMse(PlaneMetric, Mse):
    """Mean squared error of luma alone. Mixed with RGB error by ``share``, it is a luma-weighted MSE."""

    def __init__(self, share: float = 0.7, colour: Colour = None) -> None:
        super().__init__("mse_luma", share, colour=colour)

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        return mse(reference.plane(0) / 255, distorted.plane(0) / 255)


class Psnr(Metric):
    """PSNR over R, G and B."""

    differentiable = True
    unit = "dB"

    def __init__(self, share: float = 0.6) -> None:
        super().__init__("psnr", (0, math.inf), share=share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return psnr(mse(reference, distorted))

    def pool(self, scores: Sequence[float]) -> float:
        return pooled_psnr(scores)


class PlanePsnr(PlaneMetric):
    """PSNR of the plane ``y``, ``cb`` or ``cr``, or with ``yuv`` of all their samples, which is FFmpeg's average."""

    unit = "dB"

    def __init__(self, planes: str, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__(f"psnr_{planes}", (0, math.inf), share=share, colour=colour)
        self.planes, self._indexes = planes, _PLANES[planes]

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        errors = [
            (distorted.plane(at) - reference.plane(at)).flatten(1) for at in self._indexes if at < reference.count
        ]
        if not errors:
            raise ProxiqaError(f"{self.name} cannot score files that have no chroma")
        return psnr(torch.cat(errors, dim=1).square_().mean(dim=1), reference.peak)

    def pool(self, scores: Sequence[float]) -> float:
        return pooled_psnr(scores)
