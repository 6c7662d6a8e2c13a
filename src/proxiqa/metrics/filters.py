"""Filtering N×C×H×W planes."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def separable(planes: Tensor, taps: Sequence[float], stride: int = 1) -> Tensor:
    """A separable filter without padding. As one depthwise convolution it is much faster on a CPU than as a batch."""
    count, channels = planes.shape[:2]
    kernel = planes.new_tensor(taps).repeat(count * channels, 1, 1, 1)
    planes = planes.flatten(0, 1)[None].contiguous()
    planes = F.conv2d(planes, kernel, stride=(1, stride), groups=len(kernel))
    planes = F.conv2d(planes, kernel.transpose(2, 3), stride=(stride, 1), groups=len(kernel))
    return planes[0].unflatten(0, (count, channels))


def decimate(planes: Tensor, taps: Sequence[float], factor: int) -> Tensor:
    """Low-pass and subsample with libvmaf's phase, mirrored border and output size."""
    for axis in (2, 3):
        size = planes.shape[axis]
        span = (size // factor + size % 2 - 1) * factor + len(taps)
        index = torch.arange(span, device=planes.device) - len(taps) // 2
        index = torch.where(index < 0, -1 - index, torch.where(index >= size, 2 * size - 1 - index, index))
        planes = planes.index_select(axis, index)
    return separable(planes, taps, factor)
