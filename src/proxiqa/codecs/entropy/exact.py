"""Fixed-point copies of small networks, whose output is the same on every machine.

The need is that of Ballé, Johnston and Minnen (2019, "Integer networks for data compression with latent-variable
models"): one differing bit in a probability derails the range decoder.

A layer rounds its input to a multiple of 2^-12 within ±2^12 and has weights that are multiples of 2^-16. So each
product and each partial sum is an integer below 2^50 times 2^-28. A double holds such integers exactly, which lets the
fast floating-point matrix kernels do the work: no order of summation, fused instruction or thread count changes a bit.
"""

import copy
from typing import TypeVar

import torch
from torch import Tensor, nn

_ROUNDER = 1.5 * 2.0**40  # doubles near this are 2^-12 apart, so adding it rounds
_VALUE_LIMIT = 2.0**12
_WEIGHT_ONE = 2.0**16
_SUM_LIMIT = 2.0**22

Network = TypeVar("Network", bound=nn.Module)


def fixed_value(values: Tensor) -> Tensor:
    """Round half to even onto the grid of activations."""
    return values.double().add(_ROUNDER).sub_(_ROUNDER).clamp_(-_VALUE_LIMIT, _VALUE_LIMIT)


def on_grid(values: Tensor) -> Tensor:
    """:func:`fixed_value` in an exact copy, whose values are doubles, and nothing in training."""
    return fixed_value(values) if values.dtype == torch.float64 else values


def fixed_weight(weights: Tensor) -> Tensor:
    """Round half to even onto the grid of weights."""
    return weights.double().mul(_WEIGHT_ONE).round_().mul_(1 / _WEIGHT_ONE)


def check_gain(weight: Tensor, bias: Tensor | None = None) -> None:
    """Refuse a layer whose sums might not be exact. The first axis of ``weight`` is that of its outputs."""
    if not (weight.abs().flatten(1).sum(dim=1) * _VALUE_LIMIT + (0 if bias is None else bias.abs())).max() < _SUM_LIMIT:
        raise ValueError("the weights of its entropy model are too large for exact arithmetic")


class _ExactLayer(nn.Module):
    def __init__(self, layer: nn.Conv2d | nn.ConvTranspose2d | nn.Linear) -> None:
        super().__init__()
        self.layer = layer
        check_gain(layer.weight.movedim(int(isinstance(layer, nn.ConvTranspose2d)), 0), layer.bias)
        self.depthwise = isinstance(layer, nn.Conv2d) and (
            layer.weight.shape == (layer.groups, 1, 3, 3) and layer.padding == layer.stride == (1, 1)
        )

    def forward(self, values: Tensor) -> Tensor:
        values, weight, bias = fixed_value(values), self.layer.weight, self.layer.bias
        if not self.depthwise:
            return self.layer(values)
        # In double precision torch would run one convolution a channel.
        taps = weight[:, 0].permute(1, 2, 0).contiguous()[..., None, None]
        result = values * taps[1, 1]
        spans = ((slice(1, None), slice(None, -1)), (slice(None), slice(None)), (slice(None, -1), slice(1, None)))
        for row, (rows, source_rows) in enumerate(spans):
            for column, (columns, source_columns) in enumerate(spans):
                if (row, column) != (1, 1):
                    result[:, :, rows, columns].addcmul_(values[:, :, source_rows, source_columns], taps[row, column])
        return result if bias is None else result.add_(bias[:, None, None])


def exact_copy(network: Network) -> Network:
    """A CPU copy of ``network`` in fixed point. Between layers it may only add, rearrange and rectify."""
    network = copy.deepcopy(network).to("cpu", torch.float64).requires_grad_(False)
    for parameter in network.parameters():
        parameter.copy_(fixed_weight(parameter))
    for parent in list(network.modules()):
        for name, child in list(parent.named_children()):
            if isinstance(child, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
                setattr(parent, name, _ExactLayer(child))
    return network
