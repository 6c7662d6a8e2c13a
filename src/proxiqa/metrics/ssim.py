"""SSIM and MS-SSIM of luma, as libvmaf's ``float_ssim`` and ``float_ms_ssim`` define them, with a gradient.

Wang, Bovik, Sheikh and Simoncelli 2004; Wang, Simoncelli and Bovik 2003.
"""

import math

import torch
from torch import Tensor

from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import luma
from proxiqa.metrics.filters import decimate, separable

_WINDOW = 11
_BELL = [math.exp(-((tap - _WINDOW // 2) ** 2) / (2 * 1.5**2)) for tap in range(_WINDOW)]
_GAUSSIAN = [tap / sum(_BELL) for tap in _BELL]
_WAVELET = (0.026727, -0.016828, -0.078201, 0.266846, 0.602914, 0.266846, -0.078201, -0.016828, 0.026727)
_EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_C1, _C2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
_MID_GREY = 128  # taken off before squaring, or single precision would swamp the variance of a flat area


def _luma_pair(reference: Tensor, distorted: Tensor) -> Tensor:
    return torch.cat([luma(reference), luma(distorted)], dim=1) - _MID_GREY


def _similarities(pair: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Maps of luminance, contrast and structure similarity."""
    products = torch.cat([pair, pair.square(), pair[:, :1] * pair[:, 1:]], dim=1)
    x, y, xx, yy, xy = separable(products, _GAUSSIAN).unbind(1)
    variance_x, variance_y, covariance = (xx - x * x).clamp(min=0), (yy - y * y).clamp(min=0), xy - x * y
    deviations = (variance_x * variance_y + 1e-6).sqrt()
    x, y = x + _MID_GREY, y + _MID_GREY
    return (
        (2 * x * y + _C1) / (x * x + y * y + _C1),
        (2 * deviations + _C2) / (variance_x + variance_y + _C2),
        (covariance + _C2 / 2) / (deviations + _C2 / 2),
    )


def _shrink_factor(short_side: int) -> int:
    return max(int(short_side / 256 + 0.5), 1)


def ssim(reference: Tensor, distorted: Tensor, factor: int | None = None) -> Tensor:
    """The mean of ``l·c·s`` after shrinking by ``factor``, by default to about 256 pixels on the short side."""
    pair = _luma_pair(reference, distorted)
    factor = factor or _shrink_factor(min(pair.shape[2:]))
    if factor > 1:
        pair = decimate(pair, [1 / factor] * factor, factor)
    luminance, contrast, structure = _similarities(pair)
    return (luminance * contrast * structure).mean(dim=(1, 2)).clamp(max=1)


def ms_ssim(reference: Tensor, distorted: Tensor, scales: int = 5) -> Tensor:
    """``l^β_M · Π (c_j·s_j)^β_j`` of each scale's mean terms. With fewer than 5 scales the β keep their sum."""
    exponents = [exponent * sum(_EXPONENTS) / sum(_EXPONENTS[:scales]) for exponent in _EXPONENTS[:scales]]
    pair = _luma_pair(reference, distorted)
    score = pair.new_ones(len(pair))
    for scale, exponent in enumerate(exponents):
        if scale:
            pair = decimate(pair, _WAVELET, 2)
        luminance, contrast, structure = (term.mean(dim=(1, 2)).clamp(min=1e-6) for term in _similarities(pair))
        score = score * (contrast * structure) ** exponent
    return (score * luminance ** exponents[-1]).clamp(max=1)


class Ssim(Metric):
    """``picture_side`` is the short side of the pictures that training crops stand for."""

    differentiable = True

    def __init__(self, picture_side: int = 512, share: float = 0.5) -> None:
        super().__init__("ssim", (0, 1), min_size=_WINDOW, share=share)
        self.picture_side = picture_side
        self._factor: int | None = None

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return ssim(reference, distorted, self._factor)

    def for_crops(self, size: int) -> Metric:
        """Shrunk as the whole picture would be, or the codec would spend bits on detail that is never scored."""
        variant = Ssim(self.picture_side, self.share)
        variant._factor = min(_shrink_factor(max(self.picture_side, size)), max(size // _WINDOW, 1))
        return variant


class MsSsim(Metric):
    differentiable = True

    def __init__(self, scales: int = 5, share: float = 0.6) -> None:
        super().__init__("msssim", (0, 1), min_size=_WINDOW * 2 ** (scales - 1), share=share)
        self.scales = scales

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return ms_ssim(reference, distorted, self.scales)

    def for_crops(self, size: int) -> Metric:
        """Only the scales at which the window still fits: four for a crop of 128."""
        return MsSsim(min(self.scales, max((size // _WINDOW).bit_length(), 1)), self.share)
