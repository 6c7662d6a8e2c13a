"""Filtering N×C×H×W planes, a strip of rows at a time where a large picture would not fit in memory."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.runtime.devices import constant, table

_STRIP_PIXELS = 1 << 19  # SSIMULACRA 2 needs about 200 bytes for each


def strips(planes: Tensor, margin: int, stride: int = 1) -> Iterator[tuple[slice, slice]]:
    """For each strip, its rows with ``margin`` more on both sides, and the rows of a filter's output that are its own.

    Strips start on even rows. ``margin`` must cover the filter's reach, and be a multiple of the filter's ``stride``.
    """
    height, width = planes.shape[2:]
    rows = 2 * stride * max(_STRIP_PIXELS // (2 * stride * width), 8)
    for top in range(0, height, rows):
        above = min(top, margin)
        yield slice(top - above, top + rows + margin), slice(above // stride, (above + rows) // stride)


def by_strips(local: Callable[[Tensor], Tensor], planes: Tensor, margin: int, stride: int = 1) -> Tensor:
    """``local(planes)``, with the intermediate results of only one strip in memory."""
    parts = [local(planes[:, :, rows])[:, :, own] for rows, own in strips(planes, margin, stride)]
    return torch.cat(parts, dim=2) if len(parts) > 1 else parts[0]


def gaussian(taps: int, sigma: float) -> list[float]:
    """A window whose sum is 1."""
    bell = [math.exp(-((tap - taps // 2) ** 2) / (2 * sigma**2)) for tap in range(taps)]
    return [tap / sum(bell) for tap in bell]


def separable(planes: Tensor, taps: Sequence[float], stride: int = 1) -> Tensor:
    """A separable filter without padding. As one depthwise convolution it is much faster on a CPU than as a batch."""
    count, channels = planes.shape[:2]
    kernel = table(tuple(taps), planes).repeat(count * channels, 1, 1, 1)
    planes = planes.flatten(0, 1)[None].contiguous()
    planes = F.conv2d(planes, kernel, stride=(1, stride), groups=len(kernel))
    planes = F.conv2d(planes, kernel.transpose(2, 3), stride=(stride, 1), groups=len(kernel))
    return planes[0].unflatten(0, (count, channels))


@constant
def _mirrored(size: int, taps: int, factor: int, device: torch.device) -> Tensor:
    span = (size // factor + size % 2 - 1) * factor + taps
    index = torch.arange(span, device=device) - taps // 2
    return torch.where(index < 0, -1 - index, torch.where(index >= size, 2 * size - 1 - index, index))


def decimate(planes: Tensor, taps: Sequence[float], factor: int) -> Tensor:
    """Low-pass and subsample with libvmaf's phase, mirrored border and output size."""
    for axis in (2, 3):
        planes = planes.index_select(axis, _mirrored(planes.shape[axis], len(taps), factor, planes.device))
    return by_strips(lambda strip: separable(strip, taps, factor), planes, len(taps) + -len(taps) % factor, factor)
