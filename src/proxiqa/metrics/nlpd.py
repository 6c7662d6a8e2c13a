"""The normalized Laplacian pyramid distance (Laparra, Ballé, Berardino and Simoncelli 2016)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import grey
from proxiqa.metrics.filters import decimate, separable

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


def _expand(coarse: Tensor, height: int, width: int) -> Tensor:
    padded = F.pad(coarse, (1, 1, 1, 1), mode="replicate")
    spread = padded.new_zeros(*padded.shape[:2], 2 * padded.shape[2], 2 * padded.shape[3])
    spread[:, :, ::2, ::2] = 4 * padded
    return separable(spread, _LOW_PASS)[:, :, :height, :width]


def nlpd(reference: Tensor, distorted: Tensor) -> Tensor:
    """The mean over six levels of the RMS difference of ``band / (σ + weighted |neighbours|)``, on grey in [0, 1]."""
    pair = torch.cat([grey(reference), grey(distorted)], dim=1)
    distances = []
    for level, (constant, below, right, left, far_left, above) in enumerate(_NORMALISERS, 1):
        band = pair
        if level < len(_NORMALISERS):
            pair = decimate(pair, _LOW_PASS, 2)
            band = band - _expand(pair, *band.shape[2:])
        kernel = band.new_tensor([[0, 0, above, 0, 0], [far_left, left, 0, right, 0], [0, 0, below, 0, 0]])
        band = band / (constant + F.conv2d(band.abs(), kernel.repeat(2, 1, 1, 1), padding=(1, 2), groups=2))
        distances.append(torch.linalg.vector_norm(band[:, 0] - band[:, 1], dim=(1, 2)) / math.sqrt(band[0, 0].numel()))
    return torch.stack(distances).mean(dim=0)


class Nlpd(Metric):
    differentiable = True

    def __init__(self, share: float = 0.8) -> None:
        super().__init__("nlpd", (0, math.inf), higher_is_better=False, min_size=33, share=share)

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return nlpd(reference, distorted)
