"""The Gabor feature-based model (Ni, Zeng, Ma, Hou, Chen and Ma 2018)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.metrics.base import Metric
from proxiqa.metrics.filters import strips

_LMN = ((0.06, 0.63, 0.27), (0.30, 0.04, -0.35), (0.34, -0.60, 0.17))
# The odd Gabor filter is so thin that it has one row.
_FREQUENCY, _LENGTH, _RADIUS = 0.2, 2.15, 6
_GABOR = [
    math.exp(-((tap / _LENGTH) ** 2) / 2) * math.sin(2 * math.pi * _FREQUENCY * tap)
    for tap in range(-_RADIUS, _RADIUS + 1)
]
_GABOR_STABILISER, _CHROMA_STABILISER, _CHROMA_EXPONENT = 330, 100, 0.04


def _features(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sum of luma's rightward and upward Gabor responses, and the two chroma planes, in 8-bit units."""
    red, green, blue = (255 * images).split(1, dim=1)
    luma, m, n = (a * red + b * green + c * blue for a, b, c in _LMN)
    kernel = luma.new_tensor(_GABOR)
    rightward = F.conv2d(luma, kernel.view(1, 1, 1, -1), padding=(0, _RADIUS))
    downward = F.conv2d(luma, kernel.view(1, 1, -1, 1), padding=(_RADIUS, 0))
    return rightward - downward, m, n


def _similarity(x: Tensor, y: Tensor, stabiliser: float) -> Tensor:
    return (2 * x * y + stabiliser) / (x * x + y * y + stabiliser)


def gfm(reference: Tensor, distorted: Tensor) -> Tensor:
    """``Σ w·S_G·Re((S_M·S_N)^0.04) / Σ w`` for N×3×H×W RGB in [0, 1].

    Each S is ``(2·x·y + C) / (x² + y² + C)`` of one feature, and w is the stronger of the two Gabor responses G.
    """
    sums = []
    for rows, own in strips(reference, _RADIUS):
        gabor, m, n = zip(_features(reference[:, :, rows]), _features(distorted[:, :, rows]))
        chroma = _similarity(*m, _CHROMA_STABILISER) * _similarity(*n, _CHROMA_STABILISER)
        power = chroma.abs().clamp(min=1e-12) ** _CHROMA_EXPONENT
        power = power.where(chroma >= 0, power * math.cos(math.pi * _CHROMA_EXPONENT))
        local = _similarity(*gabor, _GABOR_STABILISER) * power
        weights = torch.maximum(gabor[0].abs(), gabor[1].abs()) + 1e-6
        sums.append(torch.cat([weights * local, weights], dim=1)[:, :, own].sum(dim=(2, 3)))
    weighted, total = torch.stack(sums).sum(dim=0).T
    return (weighted / total).clamp(max=1)


class Gfm(Metric):
    differentiable = True

    def __init__(self, share: float = 0.6) -> None:
        super().__init__("gfm", (-1, 1), share=share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return gfm(reference, distorted)
