"""PSNR-HVS (Egiazarian, Astola, Ponomarenko, Lukin, Battisti and Carli 2006).

The package psnr_hvsm has it too, but has no build for macOS or ARM.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.metrics.colour import Planes
from proxiqa.metrics.planar import Colour, PlaneMetric
from proxiqa.metrics.psnr import psnr

# JPEG's table for luma (ITU-T T.81, K.1). The contrast sensitivity is its reciprocal, scaled to a mean square of 1.
_STEPS = (
    (16, 11, 10, 16, 24, 40, 51, 61),
    (12, 12, 14, 19, 26, 58, 60, 55),
    (14, 13, 16, 24, 40, 57, 69, 56),
    (14, 17, 22, 29, 51, 87, 80, 62),
    (18, 22, 37, 56, 68, 109, 103, 77),
    (24, 35, 55, 64, 81, 104, 113, 92),
    (49, 64, 78, 87, 103, 121, 120, 101),
    (72, 92, 95, 98, 112, 100, 103, 99),
)
_BLOCK = len(_STEPS)


def _weighted_cosines() -> Tensor:
    places = torch.arange(_BLOCK)
    waves = F.normalize(torch.cos(math.pi * places[:, None] * (places + 0.5) / _BLOCK))
    sensitivity = _BLOCK * F.normalize(1 / torch.tensor(_STEPS).flatten(), dim=0)
    return (sensitivity[:, None] * torch.kron(waves, waves)).view(-1, 1, _BLOCK, _BLOCK)


class PsnrHvs(PlaneMetric):
    """``10·log10(peak² / mean((CSF·DCT(x − y))²))`` over the whole 8×8 blocks of luma, without PSNR-HVS-M's masking."""

    unit = "dB"

    def __init__(self, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__("psnr_hvs", min_size=_BLOCK, share=share, colour=colour)
        self._filters = _weighted_cosines()

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        error = distorted.plane(0) - reference.plane(0)
        weighted = F.conv2d(error, self._filters.to(error), stride=_BLOCK)
        return psnr(weighted.square().mean(dim=(1, 2, 3)), reference.peak)
