"""The normalized Laplacian pyramid distance (Laparra, Ballé, Berardino and Simoncelli 2016)."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.errors import needs_extra
from proxiqa.io.ycbcr import Convention
from proxiqa.metrics.colour import Planes
from proxiqa.metrics.filters import by_strips, decimate, separable
from proxiqa.metrics.planar import Colour, PlaneMetric

_LOW_PASS = (0.05, 0.25, 0.4, 0.25, 0.05)
# The authors' values for each level: σ, then the weights of the neighbours below, right, left, two left and above.
_NORMALISERS = (
    (0.0248, 0.1011, 0.1493, 0.1460, 0.0072, 0.1015),
    (0.0185, 0.0757, 0.1986, 0.1846, 0.0, 0.0837),
    (0.0179, 0.0477, 0.2138, 0.2243, 0.0, 0.0467),
    (0.0191, 0.0, 0.2503, 0.2616, 0.0, 0.0),
    (0.0220, 0.0, 0.2598, 0.2552, 0.0, 0.0),
    (0.2782, 0.0, 0.2215, 0.0717, 0.0, 0.0),
)
_REACH = 6  # rows that reducing, expanding and normalising read on each side


def _expand(coarse: Tensor, height: int, width: int) -> Tensor:
    padded = F.pad(coarse, (1, 1, 1, 1), mode="replicate")
    spread = padded.new_zeros(*padded.shape[:2], 2 * padded.shape[2], 2 * padded.shape[3])
    spread[:, :, ::2, ::2] = 4 * padded
    return separable(spread, _LOW_PASS)[:, :, :height, :width]


def _difference(pair: Tensor, level: int) -> Tensor:
    """``z_x − z_y`` for one level of the two Gaussian pyramids, N×2×H×W. The last level is its own band."""
    sigma, below, right, left, far_left, above = _NORMALISERS[level]
    band = pair - _expand(decimate(pair, _LOW_PASS, 2), *pair.shape[2:]) if level + 1 < len(_NORMALISERS) else pair
    kernel = band.new_tensor([[0, 0, above, 0, 0], [far_left, left, 0, right, 0], [0, 0, below, 0, 0]])
    z = band / (sigma + F.conv2d(band.abs(), kernel.repeat(2, 1, 1, 1), padding=(1, 2), groups=2))
    return z[:, :1] - z[:, 1:]


def nlpd(x: Tensor, y: Tensor) -> Tensor:
    """The mean of ``RMS(z_x − z_y)`` over six levels, ``z = band / (σ + P ∗ |band|)``, for N×1×H×W grey in [0, 1]."""
    pair, distances = torch.cat([x, y], dim=1), []
    for level in range(len(_NORMALISERS)):
        if level:
            pair = decimate(pair, _LOW_PASS, 2)
        difference = by_strips(partial(_difference, level=level), pair, _REACH)
        distances.append(torch.linalg.vector_norm(difference, dim=(1, 2, 3)) / math.sqrt(difference[0].numel()))
    return torch.stack(distances).mean(dim=0)


class Nlpd(PlaneMetric):
    convention = Convention(range="full", depth=16)  # the authors' grey is not rounded

    def __init__(self, share: float = 0.8, colour: Colour = None) -> None:
        super().__init__("nlpd", (0, math.inf), higher_is_better=False, min_size=33, share=share, colour=colour)

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        return nlpd(reference.grey(), distorted.grey())


class NlpdIqa(PlaneMetric):
    """The port in the package IQA_pytorch, which JPEG AI uses. It has another pyramid than the authors'."""

    convention = Nlpd.convention

    def __init__(self, share: float = 0.8, colour: Colour = None) -> None:
        super().__init__("nlpd_iqa", (0, math.inf), higher_is_better=False, min_size=65, share=share, colour=colour)
        with needs_extra(self.name):
            from IQA_pytorch import NLPD
        self._network = NLPD(channels=1)

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        x, y = reference.grey(), distorted.grey()
        return self._network.to(x.device).nlpd(x, y)
