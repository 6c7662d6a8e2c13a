"""Squared error and the scores made from it."""

import math

from torch import Tensor

from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import luma, yuv


def mse(reference: Tensor, distorted: Tensor) -> Tensor:
    """The mean squared error of each image over its channels, in 8-bit units."""
    return (distorted - reference).square().mean(dim=(1, 2, 3)) * 255**2


class Mse(Metric):
    """Mean squared error over R, G and B, in 8-bit units."""

    differentiable = True

    def __init__(self, name: str = "mse", share: float = 0.0) -> None:
        super().__init__(name, (0, 255**2), higher_is_better=False, share=share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return mse(reference, distorted)


class LumaMse(Mse):
    """Mean squared error of luma alone. Mixed with RGB error by ``share``, it is a luma-weighted MSE."""

    def __init__(self, share: float = 0.7) -> None:
        super().__init__("mse_luma", share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return mse(luma(reference) / 255, luma(distorted) / 255)


class Psnr(Metric):
    """``10·log10(255² / MSE)`` in dB, over R, G and B or, with ``use_yuv``, FFmpeg's average over Y, Cb and Cr."""

    differentiable = True

    def __init__(self, use_yuv: bool = False, share: float = 0.6) -> None:
        super().__init__("psnr_yuv" if use_yuv else "psnr", (0, math.inf), share=share)
        self.use_yuv = use_yuv

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        if self.use_yuv:
            reference, distorted = yuv(reference) / 255, yuv(distorted) / 255
        return 10 * (255**2 / mse(reference, distorted)).log10()
