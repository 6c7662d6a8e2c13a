"""The distribution of the hyper-latent z, which would otherwise be a large part of a smooth picture's file.

It is coded by hierarchical interpolation. A perceptron predicts each mean and scale index from four known neighbours::

    0 2 0 2      pass 0: no neighbours; in a pyramid, this grid is itself coded in this way, down to 2×2
    2 1 2 1      pass 1: from the diagonal neighbours
    0 2 0 2      pass 2: from those above, below and beside

Like the context model, it is exact once its layers are in fixed point.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.entropy.exact import on_grid
from proxiqa.codecs.entropy.quantisers import Quantiser
from proxiqa.codecs.layers import Magnitudes, zeroed
from proxiqa.runtime.devices import constant

#: The first channels of y hold each block's DC coefficients, and the first of z those of a larger block.
DC_CHANNELS = 3

_DIAGONAL, _BESIDE = ((-1, -1), (-1, 1), (1, -1), (1, 1)), ((-1, 0), (0, -1), (0, 1), (1, 0))
_WIDTH = 48
# For the DC of a pyramid's pass 0, so that a flat picture is right at any quality.
_FIRST_STEP, _FIRST_SCALE_INDEX = 1 / 384, 3.5
_DEEPEST = 2  # a pyramid's coarser octaves count as this one, since training crops have no others


class _Pass(NamedTuple):
    number: int
    #: Its grid has a stride of 2**octave.
    octave: int
    #: P positions, their P×4 neighbours, and the part of those that lies inside the picture.
    positions: Tensor
    neighbours: Tensor
    inside: Tensor


class Hyperprior(nn.Module):
    """Parameters keep the names that model files store: a channel's scale index starts from ``level + slope·q``."""

    #: For each channel, the part of its neighbours' mean that is its prediction before training.
    carry: Tensor

    def __init__(self, channels: int, pyramid: bool = False) -> None:
        super().__init__()
        self.pyramid = pyramid
        self.level = nn.Parameter(torch.tensor([3.9, 2.4, 1.9] + [0.5 if pyramid else 1.4] * (channels - DC_CHANNELS)))
        self.slope = nn.Parameter(torch.tensor([0.7] * DC_CHANNELS + [0.0] * (channels - DC_CHANNELS)))
        self.register_buffer("carry", (torch.arange(channels) < DC_CHANNELS).float())
        self.magnitudes = Magnitudes()
        self.predictors = nn.ModuleList(
            nn.Sequential(
                nn.Linear(2 * channels + 2 + pyramid, _WIDTH), nn.ReLU(), zeroed(nn.Linear(_WIDTH, 2 * channels))
            )
            for _ in range(2)
        )

    def forward(
        self, z: Tensor | None, height: int, width: int, q: Tensor, quantise: Quantiser, dc_step: Tensor | None = None
    ) -> Tensor:
        """The N×C×h×w z_hat of an N×P×C z, both in steps. A pyramid needs the N×1×3 ``dc_step``, in pixel values."""
        channels, base_index = len(self.level), self.level + self.slope * q
        z_hat = q.new_zeros(len(q), height * width, channels)
        others = (0, channels - DC_CHANNELS)
        # These bring the DC, which is many steps large, to about the size of the other inputs.
        gains = 1 - 15 / 16 * self.carry if dc_step is None else F.pad(4 * dc_step, others, value=1)
        for each in _passes(height, width, self.pyramid, q.device):
            mu = z_hat.new_zeros(len(q), len(each.positions), channels)
            scale_index, step = base_index.expand_as(mu), q.new_ones(())
            if each.number:
                around = z_hat.index_select(1, each.neighbours.flatten()).unflatten(1, each.neighbours.shape)
                centre, spread = around.sum(dim=2) / 4, around.amax(dim=2) - around.amin(dim=2)
                conditions = [q, each.inside[:, None]]
                if self.pyramid:
                    conditions.append(torch.full_like(q, min(each.octave, _DEEPEST)))
                conditions = [condition.expand(*mu.shape[:2], 1).to(mu) for condition in conditions]
                features = torch.cat([centre * gains, self.magnitudes(2 * spread), *conditions], dim=2)
                shift, index_change = self.predictors[each.number - 1](features).chunk(2, dim=2)
                shift = shift * (1 - self.carry) if self.pyramid else shift  # a flat colour must stay flat
                mu, scale_index = on_grid(centre * self.carry + shift), scale_index + index_change
            elif dc_step is not None:
                step = F.pad(_FIRST_STEP / dc_step.detach(), others, value=1)
                scale_index = scale_index * (1 - self.carry) + _FIRST_SCALE_INDEX * self.carry
            own = None if z is None else z.index_select(1, each.positions)
            symbols = quantise(own, mu, step, scale_index, nearest=True)
            z_hat = z_hat.index_copy(1, each.positions, on_grid(mu + symbols * step) if self.pyramid else mu + symbols)
        return z_hat.unflatten(1, (height, width)).permute(0, 3, 1, 2)


@constant
def _passes(height: int, width: int, pyramid: bool, device: torch.device) -> list[_Pass]:
    """In the order of coding, from the coarsest grid."""
    passes: list[_Pass] = []
    for octave in count():
        grid = torch.arange(height * width, device=device).view(height, width)[:: 2**octave, :: 2**octave]
        places, last = grid.flatten(), not pyramid or max(grid.shape) <= 2
        passes[:0] = [
            _Pass(number, octave, places[own], places[around % len(places)], inside)
            for number, (own, around, inside) in enumerate(_passes_of_grid(grid))
            if len(own) and (number or last)
        ]
        if last:
            break
    return passes


def _passes_of_grid(grid: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The last three fields of each :class:`_Pass`. A neighbour outside is replaced by the first one inside."""
    height, width = grid.shape
    for starts, offsets in (([(0, 0)], _DIAGONAL), ([(1, 1)], _DIAGONAL), ([(0, 1), (1, 0)], _BESIDE)):
        numbers = torch.arange(height * width, device=grid.device).view(height, width)
        own = torch.cat([numbers[top::2, left::2].flatten() for top, left in starts])
        places = torch.stack([own // width, own % width], dim=1)
        rows, columns = (places[:, None] + places.new_tensor(offsets)).unbind(2)
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        neighbours = torch.where(inside, rows * width + columns, height * width)
        neighbours = torch.where(inside, neighbours, neighbours.amin(dim=1, keepdim=True))
        yield own, neighbours, inside.sum(dim=1) / 4
