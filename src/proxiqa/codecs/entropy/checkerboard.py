"""The checkerboard context model's two passes (He, Zheng, Sun, Wang and Qin 2021, arXiv 2103.15306).

::

    . A . A      The anchors (A), whose row and column have an odd sum, are coded first.
    A . A .      Each non-anchor (.) then has four known neighbours.
    . A . A      So a whole latent takes two parallel passes, where a raster scan takes one a position.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from proxiqa.codecs.entropy.exact import fixed_value
from proxiqa.codecs.layers import convolve
from proxiqa.runtime.devices import constant

ANCHOR, NON_ANCHOR = PHASES = (0, 1)
#: For a neighbour so many blocks further on, the blocks that have one, and those neighbours.
_SHIFTS = {-1: (slice(1, None), slice(-1)), 0: (slice(None), slice(None)), 1: (slice(-1), slice(1, None))}


@constant
def _order(height: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The positions of the anchors and then of the non-anchors, each in raster order, and the inverse permutation."""
    rows, columns = (torch.arange(length, device=device) for length in (height, width))
    order = ((rows[:, None] + columns + 1).flatten() % 2).argsort(stable=True)
    return order, order.argsort()


class _Reorder(torch.autograd.Function):
    """A permutation of positions, whose gradient is the inverse one and not a slow sum."""

    @staticmethod
    def forward(context: Any, values: Tensor, order: Tensor, inverse: Tensor) -> Tensor:
        context.save_for_backward(inverse)
        return values.index_select(1, order)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return gradient.contiguous().index_select(1, *context.saved_tensors), None, None


class Checkerboard:
    """Between N×H×W×C values and their two phases, the anchors and the non-anchors, each N×P×C."""

    def __init__(self, height: int, width: int, device: torch.device) -> None:
        self.size, self.anchors = (height, width), height * width // 2
        self.order, self.inverse = _order(height, width, device)
        #: Those of each phase.
        self.positions = self.order.tensor_split([self.anchors])

    def split(self, values: Tensor) -> list[Tensor]:
        return list(_Reorder.apply(values.flatten(1, 2), self.order, self.inverse).tensor_split([self.anchors], dim=1))

    def join(self, phases: Sequence[Tensor]) -> Tensor:
        return _Reorder.apply(torch.cat(list(phases), dim=1), self.inverse, self.order).unflatten(1, self.size)

    def filtered(self, depthwise: Any, phases: Sequence[Tensor], phase: int) -> Tensor:
        """What a depthwise 3×3 layer gives on one phase. In exact arithmetic, which is slow, only that is computed."""
        height, width = self.size
        if phases[ANCHOR].dtype != torch.float64 or height % 2 or width % 2:
            return self.split(convolve(depthwise, self.join(phases)))[phase]
        # Each phase holds two of the four places of a 2×2 block, one in either row.
        blocks = [fixed_value(each).unflatten(1, (height // 2, 2, width // 2)) for each in phases]
        taps, result = depthwise.layer.weight[:, 0].permute(1, 2, 0).contiguous(), torch.zeros_like(blocks[0])
        for row, down, across in product((0, 1), (-1, 0, 1), (-1, 0, 1)):
            column = (row + phase + 1) % 2
            (rows, from_rows), (columns, from_columns) = _SHIFTS[(row + down) // 2], _SHIFTS[(column + across) // 2]
            source = blocks[(phase + down + across) % 2][:, from_rows, (row + down) % 2, from_columns]
            result[:, rows, row, columns].addcmul_(source, taps[down + 1, across + 1])
        return result.flatten(1, 3)
