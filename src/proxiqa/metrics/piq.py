"""IW-SSIM, FSIM and VIFp, from the package piq."""

import copy
import math
from types import ModuleType

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.io.ycbcr import Convention
from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import Planes
from proxiqa.metrics.planar import Colour, PlaneMetric
from proxiqa.metrics.ssim import shrink_factor

_GREY = Convention(range="full")  # MATLAB's rgb2gray, on which the authors' programs run


def _piq(purpose: str) -> ModuleType:
    with needs_extra(purpose):
        import piq
    return piq


def _unit_luma(planes: Planes) -> Tensor:
    return planes.unit_luma().clamp(0, 1)  # piq refuses what rounding has pushed out


class IwSsim(PlaneMetric):
    """Information-weighted SSIM (Wang and Li 2011): ``Π (Σ w·c·s / Σ w)^β`` over a Laplacian pyramid of five levels.

    The weight w is the information at each place, under a Gaussian scale mixture that is fitted to the reference.
    """

    convention = _GREY

    def __init__(self, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__("iwssim", (0, 1), min_size=161, share=share, colour=colour)
        self._iw_ssim = _piq(self.name).information_weighted_ssim

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        return torch.cat(
            [self._score_one(*pair) for pair in zip(*(_unit_luma(each) for each in (reference, distorted)))]
        )

    def _score_one(self, x: Tensor, y: Tensor) -> Tensor:
        try:
            return self._iw_ssim(y[None], x[None], reduction="none").clamp(max=1)
        except torch.linalg.LinAlgError:  # no mixture can be fitted to a flat reference
            return x.new_full((1,), math.nan)

    def refuse_nan(self, scores: Tensor) -> Tensor:
        if scores.isnan().any():
            raise ProxiqaError(f"{self.name} is undefined for a reference without detail; go by another metric")
        return scores


class Fsim(Metric):
    """FSIMc (Zhang, Zhang, Mou and Zhang 2011): ``Σ PC·S_PC·S_G·(S_I·S_Q)^0.03 / Σ PC``, PC being phase congruency.

    A picture is first shrunk to about 256 pixels on its short side. ``picture_side`` is the short side of the pictures
    that training crops stand for.
    """

    differentiable = True

    def __init__(self, picture_side: int = 512, share: float = 0.6) -> None:
        super().__init__("fsim", (0, 1), min_size=32, share=share)
        self.picture_side = picture_side
        self._factor = 1
        self._fsim = _piq(self.name).fsim

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        x, y = (F.avg_pool2d(each, self._factor).clamp(0, 1) for each in (reference, distorted))
        return self._fsim(y, x, reduction="none").clamp(max=1)

    def for_crops(self, size: int) -> Metric:
        variant = copy.copy(self)
        if shrink_factor(size) == 1:
            variant._factor = min(shrink_factor(self.picture_side), max(size // self.min_size, 1))
        return variant


class VifP(PlaneMetric):
    """Sheikh and Bovik's own pixel-domain VIF, without padding. ``vif`` is libvmaf's, in fixed point."""

    convention = _GREY

    def __init__(self, share: float = 0.6, colour: Colour = None) -> None:
        super().__init__("vifp", (0, math.inf), min_size=41, share=share, colour=colour)
        self._vif = _piq(self.name).vif_p

    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor:
        return self._vif(_unit_luma(distorted), _unit_luma(reference), reduction="none")
