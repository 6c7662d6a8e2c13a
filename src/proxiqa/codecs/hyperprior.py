"""The distribution of ``lite``'s hyper-latent, which would otherwise be a large part of a smooth picture's file.

A quarter of the positions are coded alone, a quarter from their diagonal neighbours, and the rest from the four beside
them. Like the context model, it is exact once its layers are in fixed point.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from proxiqa.codecs.exact import fixed_value
from proxiqa.codecs.layers import Magnitudes, zeroed

#: The first latent channels hold the blocks' mean colour. The first hyper channels are their thumbnail.
MEANS = 3

_DIAGONAL, _BESIDE = ((-1, -1), (-1, 1), (1, -1), (1, 1)), ((-1, 0), (0, -1), (0, 1), (1, 0))
_WIDTH = 48


class Hyperprior(nn.Module):
    #: For each channel, the part of its neighbours' mean that is its prediction before training.
    carry: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.level = nn.Parameter(torch.tensor([3.9, 2.4, 1.9] + [1.4] * (channels - MEANS)))
        self.slope = nn.Parameter(torch.tensor([0.7] * MEANS + [0.0] * (channels - MEANS)))
        self.register_buffer("carry", (torch.arange(channels) < MEANS).float())
        self.magnitudes = Magnitudes()
        self.predictors = nn.ModuleList(
            nn.Sequential(nn.Linear(2 * channels + 2, _WIDTH), nn.ReLU(), zeroed(nn.Linear(_WIDTH, 2 * channels)))
            for _ in range(2)
        )

    def forward(
        self, height: int, width: int, tone: Tensor, code: Callable[[Tensor, Tensor, Tensor], Tensor]
    ) -> Tensor:
        """The N×C×h×w hyper-latent. ``code`` gives the N×P×C symbols for P positions, their means and their levels."""
        settle = fixed_value if tone.dtype == torch.float64 else lambda values: values
        levels = self.level + self.slope * tone
        values = tone.new_zeros(len(tone), height * width, len(self.level))
        for number, (positions, neighbours, inside) in enumerate(_passes(height, width, tone.device)):
            mean = values.new_zeros(len(tone), len(positions), len(self.level))
            level = levels.expand_as(mean)
            if number:
                around = values[:, neighbours]
                centre, spread = around.sum(dim=2) / 4, around.amax(dim=2) - around.amin(dim=2)
                facts = [each.expand(*mean.shape[:2], 1).to(mean) for each in (tone, inside[:, None])]
                features = torch.cat([centre * (1 - 0.9375 * self.carry), self.magnitudes(2 * spread), *facts], dim=2)
                shift, change = self.predictors[number - 1](features).chunk(2, dim=2)
                mean, level = settle(centre * self.carry + shift), level + change
            if len(positions):
                values = values.index_copy(1, positions, mean + code(positions, mean, level))
        return values.unflatten(1, (height, width)).permute(0, 3, 1, 2)


def _passes(height: int, width: int, device: torch.device) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each pass's P positions, their P×4 neighbours, and the part of those that lies inside the picture.

    A neighbour outside the picture is replaced by the first one inside.
    """
    for starts, offsets in (([(0, 0)], _DIAGONAL), ([(1, 1)], _DIAGONAL), ([(0, 1), (1, 0)], _BESIDE)):
        grids = [
            torch.cartesian_prod(
                *(torch.arange(length, device=device)[first::2] for first, length in zip(start, (height, width)))
            )
            for start in starts
        ]
        places = torch.cat(grids)
        rows, columns = (places[:, None] + places.new_tensor(offsets)).unbind(2)
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        neighbours = torch.where(inside, rows * width + columns, height * width)
        neighbours = torch.where(inside, neighbours, neighbours.amin(dim=1, keepdim=True))
        yield places[:, 0] * width + places[:, 1], neighbours, inside.sum(dim=1) / 4
