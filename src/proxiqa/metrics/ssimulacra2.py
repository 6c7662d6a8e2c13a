"""SSIMULACRA 2, version 2.1 (Jon Sneyers, Cloudinary 2023), in batches and with a gradient."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.metrics.base import Metric
from proxiqa.metrics.filters import separable, strips
from proxiqa.runtime.devices import table

# For each plane and each of six scales: the weights of the SSIM error, of added edges and of lost edges, for their
# means and then for their 4-norms.
_WEIGHTS = (
    # X
    (0, 0.0007376607, 0, 0, 0.0007793482, 0),
    (0, 0.0004371156, 0, 1.104173, 0.0006628483, 0.0001523163),
    (0, 0.001640644, 0, 1.842246, 11.44117, 0),
    (0.0007989109, 0.0001768164, 0, 1.878759, 10.94907, 0),
    (0.0007289347, 0.9677937, 0, 0.0001400342, 0.9981767, 0.0003194976),
    (0.0004550992, 0, 0, 0.001364877, 0, 0),
    # Y
    (0, 0, 0, 7.46689, 0, 17.44583),
    (0.0006235602, 0, 0, 6.683678, 0.0003772441, 1.02789),
    (225.2052, 0, 0, 19.21324, 0.001140152, 0.001237756),
    (176.3932, 0, 0, 24.43301, 0.285208, 0.0004485437),
    (0, 0, 0, 34.77906, 44.83563, 0),
    (0, 0, 0, 0, 0, 0),
    # B
    (0, 0.0008680557, 0, 0, 0, 0),
    (0, 0.0005313192, 0, 0.0001653381, 0, 0),
    (0, 0, 0, 0.0004179172, 0.001729083, 0),
    (0.002082701, 0, 0, 8.826983, 23.19243, 0),
    (95.10805, 0.9863978, 0.9834383, 0.001228641, 171.2667, 0.9807859),
    (0, 0, 0, 0.0005130065, 0, 0.0001085406),
)
_SCALES, _LEAST_SIDE = 6, 8
# The impulse response of Charalampidis's recursive Gaussian (2016) for σ = 1.5, which ends after four pixels.
_BLUR = (0.00941437, 0.03601111, 0.10933537, 0.21292859, 0.26462111, 0.21292859, 0.10933537, 0.03601111, 0.00941437)
# JPEG XL's opsin absorbance matrix and bias, and SSIM's C2 for a range of 1.
_OPSIN = ((0.30, 0.622, 0.078), (0.23, 0.692, 0.078), (0.24342269, 0.20476744, 0.55180987))
_BIAS, _C2 = 0.0037930733, 0.0009
_RADIUS = len(_BLUR) // 2


def _linear(images: Tensor) -> Tensor:
    return torch.where(images > 0.04045, ((images.clamp(min=0.04) + 0.055) / 1.055) ** 2.4, images / 12.92)


def _xyb(light: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """JPEG XL's colour space, with each plane moved into [0, 1]."""
    red, green, blue = light.unbind(1)
    long, medium, short = (
        ((a * red + b * green + c * blue + _BIAS).clamp(min=1e-6).log() / 3).exp() - _BIAS ** (1 / 3)
        for a, b, c in _OPSIN
    )
    luma = (long + medium) / 2
    return 7 * (long - medium) + 0.42, luma + 0.01, short - luma + 0.55


def _error_sums(x: Tensor, y: Tensor, rows: slice) -> Tensor:
    """For two N×H×W planes, the sums over ``rows`` of three error maps and then of their fourth powers: N×6.

    The maps are ``1 − SSIM`` with the luminance term ``1 − (μx − μy)²``, and the positive (ringing, blocking) and the
    negative (blur) part of ``(1 + |y − μy|) / (1 + |x − μx|) − 1``.
    """
    # By way of the sum s and the difference d, so that single precision does not swamp a small error.
    s, d = y + x, y - x
    moments = F.pad(torch.stack([s, d, s.square(), d.square()], dim=1), (_RADIUS,) * 4)
    mu_s, mu_d, ss, dd = separable(moments, _BLUR).unbind(1)
    var_s, var_d = ss - mu_s.square(), dd - mu_d.square()
    structure, luminance = var_d / ((var_s + var_d) / 2 + _C2), mu_d.square()
    detail_s, detail_d = s - mu_s, d - mu_d
    edges_x, edges_y = (detail_s - detail_d).abs(), (detail_s + detail_d).abs()  # each doubled
    edges = (edges_y - edges_x) / (2 + edges_x)
    maps = torch.stack([structure + luminance - structure * luminance, edges, -edges], dim=1)[:, :, rows].relu()
    return torch.cat([maps.sum(dim=(2, 3)), maps.square().square().sum(dim=(2, 3))], dim=1)


def ssimulacra2(reference: Tensor, distorted: Tensor) -> Tensor:
    """``100 − 10·cubic(Σ weight·error)^0.628`` for N×3×H×W sRGB in [0, 1].

    The errors are the 1-norm and the 4-norm of three maps, for each XYB plane at six scales, halved in linear light.
    """
    pair, scales = [reference, distorted], []
    for scale in range(_SCALES):
        height, width = pair[0].shape[2:]
        sums, halves = [], []
        for rows, own in strips(pair[0], _RADIUS):
            light = [each[:, :, rows] if scale else _linear(each[:, :, rows]) for each in pair]
            sums.append(torch.stack([_error_sums(x, y, own) for x, y in zip(*map(_xyb, light))], dim=1))
            halves.append([F.avg_pool2d(each[:, :, own], 2, ceil_mode=True) for each in light])
        means, fourth_powers = (torch.stack(sums).sum(dim=0) / (height * width)).chunk(2, dim=2)
        scales.append(torch.cat([means, fourth_powers.clamp(min=1e-36) ** 0.25], dim=2))
        if min(height, width) < _LEAST_SIDE:
            break
        pair = [torch.cat(parts, dim=2) for parts in zip(*halves)]
    # With fewer scales the reference program reads its weights in a row all the same, and so out of step.
    errors = torch.stack(scales, dim=2).flatten(1)
    total = 0.95623826 * errors @ table(_WEIGHTS, errors).flatten()[: errors.shape[1]]
    total = 2.32676564 * total - 0.02088452 * total**2 + 6.2484966e-05 * total**3
    return torch.where(total > 1e-5, 100 - 10 * total.clamp(min=1e-5) ** 0.62763365, 100)


class Ssimulacra2(Metric):
    differentiable = on_device = True

    def __init__(self, share: float = 0.6) -> None:
        super().__init__("ssimulacra2", (-math.inf, 100), min_size=_LEAST_SIDE, share=share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return ssimulacra2(reference, distorted)
