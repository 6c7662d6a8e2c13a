"""Quick operations on N×C×H×W planes."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.runtime.devices import constant, table

TO_OPPONENT = ((0.299, 0.587, 0.114), (-0.169, -0.331, 0.5), (0.5, -0.419, -0.081))
_FROM_OPPONENT = tuple(map(tuple, torch.tensor(TO_OPPONENT).inverse().tolist()))


def _mix(matrix: tuple[tuple[float, ...], ...], planes: Tensor) -> Tensor:
    return (table(matrix, planes).expand(len(planes), 3, 3) @ planes.contiguous().flatten(2)).view(planes.shape)


def to_opponent(images: Tensor) -> Tensor:
    """RGB to luma and two colour differences."""
    return _mix(TO_OPPONENT, images)


def from_opponent(planes: Tensor) -> Tensor:
    return _mix(_FROM_OPPONENT, planes)


def extend(planes: Tensor, left: int, right: int, top: int, bottom: int) -> Tensor:
    """With the edges repeated."""
    if not torch.compiler.is_compiling():
        return F.pad(planes, (left, right, top, bottom), mode="replicate")
    # Inductor takes the gradient of that for contiguous, and fails when it has put the channels last.
    for axis, before, after in ((2, top, bottom), (3, left, right)):
        planes = torch.cat([*[planes.narrow(axis, 0, 1)] * before, planes, *[planes.narrow(axis, -1, 1)] * after], axis)
    return planes


def halve(planes: Tensor) -> Tensor:
    """The mean of each 2×2 block."""
    rows = planes[:, :, : planes.shape[2] // 2 * 2, : planes.shape[3] // 2 * 2].unflatten(2, (-1, 2)).sum(dim=3)
    left, right = rows.unflatten(3, (-1, 2)).unbind(4)
    return (left + right) / 4


@constant
def _band(size: int, radius: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    taps = torch.tensor([math.comb(2 * radius, tap) / 4**radius for tap in range(2 * radius + 1)], dtype=dtype)
    places = (torch.arange(size)[:, None] + torch.arange(-radius, radius + 1)).clamp(0, size - 1)
    return taps.new_zeros(size, size).scatter_add_(1, places, taps.expand(size, -1)).to(device)


def blur(planes: Tensor, radius: int = 1) -> Tensor:
    """A binomial filter, as a product with a band matrix on either side."""
    down, across = (_band(size, radius, planes.dtype, planes.device) for size in planes.shape[2:])
    return down @ F.linear(planes, across)
