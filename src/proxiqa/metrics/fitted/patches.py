"""What the networks that score a picture patch by patch share."""

from collections.abc import Callable

import torch
from torch import Tensor

_PIXELS_AT_ONCE = 1 << 19


def patches(images: Tensor, side: int, count: int | None = None) -> Tensor:
    """N×C×H×W as N×P×C×side×side without overlap: all, or ``count`` of them at places that the batch shares."""
    cut = images.unfold(2, side, side).unfold(3, side, side).permute(0, 2, 3, 1, 4, 5).flatten(1, 2)
    return cut[:, torch.randperm(cut.shape[1])[:count]] if count else cut


def each_patch(work: Callable[[Tensor], Tensor], cut: Tensor) -> Tensor:
    """N×P×…, from ``work`` on M×C×side×side, for as many patches at a time as bound the memory."""
    parts = cut.flatten(0, 1).split(_PIXELS_AT_ONCE // cut.shape[-1] ** 2)
    return torch.cat([work(part) for part in parts]).unflatten(0, cut.shape[:2])


def side_by_side(pairs: Tensor) -> Tensor:
    """M×6×side×side, the reference's RGB and then the distorted one's, as 2M inputs of about unit variance."""
    return ((torch.cat(pairs.chunk(2, dim=1)) - 0.5) * 4).contiguous(memory_format=torch.channels_last)


def weighted_mean(scores: Tensor, weights: Tensor) -> Tensor:
    """``Σ w·s / Σ w`` over N×P patches, with ``w = ReLU(1 + weights) + 10⁻⁶``, so that it starts as the plain mean."""
    weights = (1 + weights.float()).relu() + 1e-6
    return (weights * scores).sum(dim=1) / weights.sum(dim=1)
