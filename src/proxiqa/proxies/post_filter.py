"""What a perceptual loss costs in PSNR, told from the pictures alone.

The error of a network that was trained for MSE is orthogonal to whatever it could have computed, so no filter of its
output lowers it. What a filter does gain is therefore the price of the other loss. That is a lower bound: it sees
sharpening, contrast and colour, but not detail that was never restored, or bits that were spent elsewhere.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

from proxiqa.proxies.planes import blur, to_opponent
from proxiqa.runtime.descent import concatenate_ranks

_RADII = (1, 2, 4, 10)  # of the binomial filters between which the bands lie
_KNEES = (2 / 255, 8 / 255, 24 / 255)  # of the local contrast, at which a band's gain may change
_FEATURES = (len(_RADII) + 1) * (3 + len(_KNEES)) + 1
_MOMENTUM, _RIDGE = 0.05, 1e-4
_SIDE = 128  # of the part of each image that is used


class PostFilter(nn.Module):
    """A least-squares estimate of the error from the distorted image's bands, with gains that follow local contrast."""

    #: A running mean of ``[features, error]ᵀ·[features, error]``.
    moments: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("moments", torch.zeros(_FEATURES + 3, _FEATURES + 3))

    def forward(self, reference: Tensor, distorted: Tensor) -> tuple[Tensor, Tensor]:
        """Every rank's mean squared error before and after the filter of earlier batches, which then takes this in."""
        reference, distorted = (each[:, :, :_SIDE, :_SIDE] for each in (reference, distorted))
        rows = torch.cat([_features(distorted), distorted - reference], dim=1).transpose(0, 1).flatten(1)
        moments = concatenate_ranks((rows @ rows.T / rows.shape[1])[None]).mean(dim=0)
        gram, cross = self.moments[:-3, :-3], self.moments[:-3, -3:]
        weights = torch.linalg.solve_ex(gram + (_RIDGE * gram.diagonal() + 1e-12).diag(), cross).result
        before = moments[-3:, -3:].trace()
        after = before + (weights * (moments[:-3, :-3] @ weights - 2 * moments[:-3, -3:])).sum()
        self.moments.lerp_(moments, _MOMENTUM)
        return before, after


def _features(images: Tensor) -> Tensor:
    planes = to_opponent(images - 0.5)
    levels = [planes, *(blur(planes, radius) for radius in _RADII)]
    bands = torch.cat([*(finer - coarser for finer, coarser in pairwise(levels)), levels[-1]], dim=1)
    contrast = blur((levels[0] - levels[2])[:, :1].square(), 4)
    gated = [bands[:, ::3] * contrast / (contrast + knee**2) for knee in _KNEES]
    return torch.cat([bands, *gated, torch.ones_like(contrast)], dim=1)
