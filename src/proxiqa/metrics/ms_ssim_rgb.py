"""MS-SSIM as learned codecs report it, from the package pytorch-msssim.

It halves a picture by 2×2 means where libvmaf's, ``msssim``, has a wavelet's low-pass, so their scores differ.
"""

import math
from collections.abc import Sequence
from statistics import fmean

import torch
from torch import Tensor

from proxiqa.errors import needs_extra
from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import Planes
from proxiqa.metrics.planar import Colour, PlaneMetric

_MIN_SIZE = 161


def _ms_ssim(x: Tensor, y: Tensor) -> Tensor:
    """The mean over the channels of N×C×H×W in [0, 1]. They go one by one, which bounds the memory."""
    with needs_extra("this MS-SSIM"):
        from pytorch_msssim import ms_ssim

    pairs = zip(x.split(1, dim=1), y.split(1, dim=1))
    return torch.stack([ms_ssim(*pair, data_range=1, size_average=False) for pair in pairs]).mean(dim=0).clamp(max=1)


def decibels(ms_ssim: float) -> float:
    return math.inf if ms_ssim >= 1 else -10 * math.log10(1 - ms_ssim)


class MsSsimRgb(Metric):
    """CompressAI's ``ms-ssim-rgb``: the mean of the scores of R, G and B."""

    differentiable = True

    def __init__(self, share: float = 0.6) -> None:
        super().__init__("ms_ssim_rgb", (0, 1), min_size=_MIN_SIZE, share=share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return _ms_ssim(reference, distorted)


class MsSsimRgbDecibels(Metric):
    """``−10·log10(1 − MS-SSIM)``."""

    differentiable = True
    unit = "dB"

    def __init__(self, share: float = 0.6) -> None:
        super().__init__("ms_ssim_rgb_db", (0, math.inf), min_size=_MIN_SIZE, share=share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return -10 * (1 - _ms_ssim(reference, distorted)).log10()

    def mean(self, scores: Sequence[float]) -> float:
        """Published curves turn the mean MS-SSIM into dB, which is less than the mean of the images' dB."""
        return decibels(1 - fmean(10 ** (-score / 10) for score in scores))


class MsSsimY(PlaneMetric):
    """Of luma, as JPEG AI's test conditions have it."""

    def __init__(self, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__("ms_ssim_y", (0, 1), min_size=_MIN_SIZE, share=share, colour=colour)

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        return _ms_ssim(reference.unit_luma(), distorted.unit_luma())
