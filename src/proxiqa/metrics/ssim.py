"""SSIM and MS-SSIM of luma, as libvmaf's ``float_ssim`` and ``float_ms_ssim`` define them, with a gradient.

Wang, Bovik, Sheikh and Simoncelli 2004; Wang, Simoncelli and Bovik 2003.
"""

import copy

import torch
from torch import Tensor

from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import Planes
from proxiqa.metrics.filters import by_strips, decimate, gaussian, separable
from proxiqa.metrics.planar import Colour, PlaneMetric

_WINDOW = 11
_GAUSSIAN = gaussian(_WINDOW, 1.5)
# The low-pass of the 9/7 biorthogonal wavelet, and the β of the five scales.
_WAVELET = (0.026727, -0.016828, -0.078201, 0.266846, 0.602914, 0.266846, -0.078201, -0.016828, 0.026727)
_EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_C1, _C2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
_MID_GREY = 128  # taken off before squaring, or single precision would swamp the variance of a flat area


def _similarities(pair: Tensor) -> Tensor:
    """The maps l, c and s as N×3×(H−10)×(W−10), for N×2×H×W luma less mid-grey, under a Gaussian of σ = 1.5.

    ``l = (2·μx·μy + C1) / (μx² + μy² + C1)``, ``c = (2·σx·σy + C2) / (σx² + σy² + C2)`` and
    ``s = (σxy + C2/2) / (σx·σy + C2/2)``.
    """
    products = torch.cat([pair, pair.square(), pair[:, :1] * pair[:, 1:]], dim=1)
    mu_x, mu_y, xx, yy, xy = separable(products, _GAUSSIAN).unbind(1)
    var_x, var_y, covariance = (xx - mu_x * mu_x).clamp(min=0), (yy - mu_y * mu_y).clamp(min=0), xy - mu_x * mu_y
    sigmas = (var_x * var_y + 1e-6).sqrt()
    mu_x, mu_y = mu_x + _MID_GREY, mu_y + _MID_GREY
    luminance = (2 * mu_x * mu_y + _C1) / (mu_x * mu_x + mu_y * mu_y + _C1)
    contrast = (2 * sigmas + _C2) / (var_x + var_y + _C2)
    return torch.stack([luminance, contrast, (covariance + _C2 / 2) / (sigmas + _C2 / 2)], dim=1)


def ssim_maps(pair: Tensor) -> Tensor:
    """The maps l, c and s, for N×2×H×W luma in 8-bit units at its full size."""
    return by_strips(_similarities, pair - _MID_GREY, _WINDOW)


def shrink_factor(short_side: int) -> int:
    return max(int(short_side / 256 + 0.5), 1)


def ssim(x: Tensor, y: Tensor, factor: int | None = None) -> Tensor:
    """``mean(l·c·s)`` of N×1×H×W luma in 8-bit units, shrunk by ``factor`` or to about 256 pixels on the short side."""
    pair = torch.cat([x, y], dim=1) - _MID_GREY
    factor = factor or shrink_factor(min(pair.shape[2:]))
    if factor > 1:
        pair = decimate(pair, [1 / factor] * factor, factor)
    luminance, contrast, structure = by_strips(_similarities, pair, _WINDOW).unbind(1)
    return (luminance * contrast * structure).mean(dim=(1, 2)).clamp(max=1)


def ms_ssim(x: Tensor, y: Tensor, scales: int = 5) -> Tensor:
    """``l_M^β_M · Π (c_j·s_j)^β_j`` of each scale's means, for the same luma. With M < 5 the β keep their sum."""
    exponents = [exponent * sum(_EXPONENTS) / sum(_EXPONENTS[:scales]) for exponent in _EXPONENTS[:scales]]
    pair = torch.cat([x, y], dim=1) - _MID_GREY
    score = pair.new_ones(len(pair))
    for scale, exponent in enumerate(exponents):
        if scale:
            pair = decimate(pair, _WAVELET, 2)
        row_means = by_strips(lambda strip: _similarities(strip).mean(dim=3, keepdim=True), pair, _WINDOW)
        luminance, contrast, structure = row_means.mean(dim=(2, 3)).clamp(min=1e-6).T
        score = score * (contrast * structure) ** exponent
    return (score * luminance ** exponents[-1]).clamp(max=1)


class Ssim(PlaneMetric):
    """``picture_side`` is the short side of the pictures that training crops stand for."""

    on_device = True

    def __init__(self, picture_side: int = 512, share: float = 0.5, colour: Colour = None) -> None:
        super().__init__("ssim", (0, 1), min_size=_WINDOW, share=share, colour=colour)
        self.picture_side = picture_side
        self._factor: int | None = None

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        return ssim(reference.plane(0), distorted.plane(0), self._factor)

    def for_crops(self, size: int) -> Metric:
        """Shrunk as the whole picture would be, or the codec would spend bits on detail that is never scored."""
        variant = copy.copy(self)
        variant._factor = min(shrink_factor(max(self.picture_side, size)), max(size // _WINDOW, 1))
        return variant


class MsSsim(PlaneMetric):
    on_device = True

    def __init__(self, scales: int = 5, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__("msssim", (0, 1), min_size=_WINDOW * 2 ** (scales - 1), share=share, colour=colour)
        self.scales = scales

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        return ms_ssim(reference.plane(0), distorted.plane(0), self.scales)

    def for_crops(self, size: int) -> Metric:
        """Only the scales at which the window still fits: four for a crop of 128."""
        scales = min(self.scales, max((size // _WINDOW).bit_length(), 1))
        return MsSsim(scales, self.share, self.convention._asdict())
