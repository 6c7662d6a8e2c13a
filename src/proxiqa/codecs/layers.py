"""The building blocks of ``lite``."""

import math
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Layer = TypeVar("Layer", bound=nn.Conv2d | nn.Linear)


def zeroed(layer: Layer) -> Layer:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Magnitudes(nn.Module):
    """1.5·ln(1 + k) for the whole part k of each value's size: the scale of levels. A stored table keeps it exact."""

    table: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("table", torch.tensor([round(384 * math.log1p(k)) / 256 for k in range(256)]))

    def forward(self, values: Tensor) -> Tensor:
        return self.table.take(values.detach().abs().nan_to_num(0.0).clamp(max=255).long())


class Block(nn.Module):
    """A residual block on N×H×W×C values: a depthwise 3×3, then a perceptron. It starts as the identity."""

    def __init__(self, channels: int, hidden: int) -> None:
        super().__init__()
        self.spatial = nn.Conv2d(channels, channels, 3, padding=1, groups=channels, bias=False)
        self.expand = nn.Linear(channels, hidden)
        self.project = zeroed(nn.Linear(hidden, channels))
        with torch.no_grad():
            self.spatial.weight.mul_(0.5)[:, 0, 1, 1] += 1

    def mix(self, values: Tensor) -> Tensor:
        return self.spatial(values.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)

    def forward(self, values: Tensor) -> Tensor:
        return values + self.project(F.relu(self.expand(self.mix(values)), inplace=True))


class RateBlock(Block):
    """A block whose nonlinearity sets in at a size that follows the quantiser's step."""

    def __init__(self, channels: int, hidden: int) -> None:
        super().__init__(channels, hidden)
        self.rate_gain = nn.Parameter(torch.full((channels,), 0.7))

    def forward(self, values: Tensor, tone: Tensor) -> Tensor:  # type: ignore[override]
        """``tone`` is N×1×1×1: the quality, from −1 to 1."""
        gain = torch.exp(self.rate_gain * tone)
        return torch.addcmul(values, self.project(F.silu(self.expand(self.mix(values) * gain))), 1 / gain)
