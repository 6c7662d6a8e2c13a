"""Luma and chroma of RGB tensors, with the values that FFmpeg gives them and a gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

from torch import Tensor

from proxiqa.io.ycbcr import Convention

# For limited-range BT.601 FFmpeg has a table of its own, from three-digit coefficients, in units of 2^-15.
_FFMPEG_601 = ((8414, 16519, 3208), (-4865, -9528, 14392), (14392, -12061, -2332))


def _plane(images: Tensor, convention: Convention, index: int) -> Tensor:
    unit, weights, threshold = 2 ** (convention.depth - 8), convention.weights()[index], 0.5
    if convention[:2] == ("bt601", "limited"):
        weights = [weight * 255 * unit / 2**15 for weight in _FFMPEG_601[index]]
        threshold += unit / 128  # it rounds to 14 bits first
    red, green, blue = weights
    exact = red * images[:, 0:1] + green * images[:, 1:2] + blue * images[:, 2:3] + convention.offsets()[index]
    rounded = (exact.detach() + threshold).floor_().clamp_(max=256 * unit - 1)
    return (exact + (rounded - exact.detach())) / unit


def luma(images: Tensor) -> Tensor:
    """N×3×H×W RGB in [0, 1] to N×1×H×W whole numbers from 16 to 235. The gradient ignores the rounding."""
    return _plane(images, Convention(), 0)


def grey(images: Tensor) -> Tensor:
    """N×3×H×W RGB to N×1×H×W luma in full range, from 0 to 1 and not rounded."""
    return 0.299 * images[:, 0:1] + 0.587 * images[:, 1:2] + 0.114 * images[:, 2:3]


@dataclass(frozen=True)
class Planes:
    """N pictures in YCbCr. A plane is made only when a metric asks for it."""

    #: Gives Y (0), Cb (1) or Cr (2) as N×1×rows×columns, in 8-bit units whatever the depth.
    plane: Callable[[int], Tensor]
    depth: int
    full_range: bool
    count: int = 3

    @classmethod
    def of_rgb(cls, images: Tensor, convention: Convention) -> Self:
        return cls(partial(_plane, images, convention), convention.depth, convention.range == "full")

    @property
    def peak(self) -> float:
        """The highest code value in 8-bit units: 255.75 at 10 bits."""
        return 256 - 2 ** (8 - self.depth)

    def unit_luma(self) -> Tensor:
        """Y over the highest code value."""
        return self.plane(0) / self.peak

    def grey(self) -> Tensor:
        """Y from 0 for black to 1 for white."""
        return self.unit_luma() if self.full_range else (self.plane(0) - 16) / 219
