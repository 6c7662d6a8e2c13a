"""What the models of natural scene statistics share. They follow their authors' MATLAB, in doubles on the CPU."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.metrics.filters import by_strips, gaussian, separable
from proxiqa.metrics.fitted.base import FeatureModel

_RGB2GRAY = (0.298936021293775, 0.587043074451121, 0.114020904255103)
_MSCN_WINDOW = gaussian(7, 7 / 6)
_ROUNDING = 1e-9


class SceneModel(FeatureModel):
    """One that looks only at the distorted picture, in grey."""

    needs_reference = False

    @abstractmethod
    def statistics(self, luma: Tensor) -> Tensor:
        """F features of H×W whole numbers from 0 to 255."""

    def features(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return torch.stack([self.statistics(rgb2gray(image)) for image in distorted])


def rgb2gray(image: Tensor) -> Tensor:
    """3×H×W in [0, 1] to H×W."""
    return (
        torch.stack([weight * (255 * plane).round().double() for weight, plane in zip(_RGB2GRAY, image.cpu())])
        .sum(0)
        .round()
    )


def imresize(plane: Tensor, scales: Sequence[float]) -> Tensor:
    """Keys's cubic with a mirrored border, stretched against aliasing where it shrinks."""
    for scale in scales:
        size, stretch = len(plane), min(scale, 1)
        centres = (torch.arange(math.ceil(size * scale - _ROUNDING), dtype=plane.dtype) + 0.5) / scale - 0.5
        places = (centres - 2 / stretch).floor() + torch.arange(1, math.ceil(4 / stretch) + 1)[:, None]
        x = stretch * (centres - places).abs()
        weights = torch.where(x <= 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2) * (x <= 2)
        rows = torch.minimum(places % (2 * size), (-1 - places) % (2 * size)).long()
        resized = plane.new_zeros(len(centres), plane.shape[1])
        for row, weight in zip(rows, weights / weights.sum(dim=0)):
            resized.addcmul_(plane[row], weight[:, None])
        plane = resized.T.contiguous()
    return plane


def blur(planes: Tensor, window: Sequence[float], border: str) -> Tensor:
    """N×C×H×W under a separable window, at the same size. ``border`` is a mode of ``F.pad``."""
    return by_strips(lambda strip: separable(strip, window), F.pad(planes, [len(window) // 2] * 4, border), len(window))


def local_moments(planes: Tensor, window: Sequence[float], border: str) -> tuple[Tensor, Tensor]:
    """The mean μ and the deviation σ."""
    mean, square = (blur(each, window, border) for each in (planes, planes.square()))
    return mean, ((square - mean.square()).abs() + 1e-12).sqrt()


def mscn(luma: Tensor, border: str) -> tuple[Tensor, Tensor]:
    """The mean-subtracted, contrast-normalised coefficients ``(x − μ) / (σ + 1)``, and σ.

    In a flat area they are exactly 0. Rounding would give them a sign there, which differs between machines.
    """
    mean, deviation = (each[0, 0] for each in local_moments(luma[None, None], _MSCN_WINDOW, border))
    return F.hardshrink(luma - mean, _ROUNDING) / (deviation + 1), deviation


def moment_ratio(shape: Tensor) -> Tensor:
    """``E[x²] / E[|x|]² = Γ(1/γ)·Γ(3/γ) / Γ(2/γ)²`` of a generalised Gaussian, which falls with its shape γ."""
    return ((1 / shape).lgamma() + (3 / shape).lgamma() - 2 * (2 / shape).lgamma()).exp()


@cache
def shape_grid(least: int) -> tuple[Tensor, Tensor]:
    """Shapes from ``least`` thousandths to 10, and their ratios."""
    shapes = torch.arange(least, 10_001, dtype=torch.float64) / 1000
    return shapes, moment_ratio(shapes)


def ggd_shape(ratio: Tensor) -> Tensor:
    """The γ from 0.2 to 10 with the nearest moment ratio (Sharifi and Leon-Garcia 1995)."""
    shapes, ratios = shape_grid(200)
    return shapes[torch.bucketize(-ratio, -(ratios[1:] + ratios[:-1]) / 2)].where(ratio.isfinite(), math.nan)


def aggd(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The shape, σ_left and σ_right of an asymmetric generalised Gaussian (Lasmar and others 2009), for each …×H×W."""
    values = values.flatten(-2)
    left, right = (
        (side.square().sum(-1) / side.count_nonzero(-1)).sqrt() for side in ((-values).relu(), values.relu())
    )
    skew = left / right
    ratio = values.square().mean(-1) / values.abs().mean(-1).square()
    return ggd_shape(ratio * (skew**2 + 1) ** 2 / ((skew**3 + 1) * (skew + 1))), left, right


def neighbour_products(coefficients: Tensor) -> list[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """The AGGD's shape, mean, σ_left and σ_right for the products with the neighbours in each of four directions."""
    fits = (aggd(coefficients * coefficients.roll(shift, (-2, -1))) for shift in ((0, 1), (1, 0), (1, 1), (1, -1)))
    return [(shape, (right - left) * moment_ratio(shape).rsqrt(), left, right) for shape, left, right in fits]
