"""Quick operations on N×C×H×W planes."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

TO_OPPONENT = torch.tensor([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])


def _mix(matrix: Tensor, planes: Tensor) -> Tensor:
    return (matrix.to(planes, non_blocking=True) @ planes.contiguous().flatten(2)).view(planes.shape)


def to_opponent(images: Tensor) -> Tensor:
    """RGB to luma and two colour differences."""
    return _mix(TO_OPPONENT.expand(len(images), 3, 3), images)


def from_opponent(planes: Tensor) -> Tensor:
    return _mix(TO_OPPONENT.inverse().expand(len(planes), 3, 3), planes)


def halve(planes: Tensor) -> Tensor:
    """The mean of each 2×2 block."""
    rows = planes[:, :, : planes.shape[2] // 2 * 2, : planes.shape[3] // 2 * 2].unflatten(2, (-1, 2)).sum(dim=3)
    left, right = rows.unflatten(3, (-1, 2)).unbind(4)
    return (left + right) / 4


def blur(planes: Tensor, radius: int = 1) -> Tensor:
    """A binomial filter, as a product with a band matrix on either side."""

    def band(size: int) -> Tensor:
        taps = planes.new_tensor([math.comb(2 * radius, tap) / 4**radius for tap in range(2 * radius + 1)])
        places = torch.arange(size, device=planes.device)[:, None] + torch.arange(
            -radius, radius + 1, device=planes.device
        )
        return planes.new_zeros(size, size).scatter_add_(1, places.clamp(0, size - 1), taps.expand(size, -1))

    return band(planes.shape[2]) @ F.linear(planes, band(planes.shape[3]))
