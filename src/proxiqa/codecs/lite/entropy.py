"""The entropy model of ``lite``: a hyperprior, then ELIC's context model (He and others 2022, arXiv 2203.10886).

Each group of channels is coded on the anchors and then on the non-anchors. A running state holds all that is known::

    state = expand(z_hat)
    for each group, for each phase:
        state = block(state);   mu, scale_index, step = heads(state);   y_hat = quantise(y);   state += embed(y_hat)

Values are N×H×W×C, or N×P×C for the P positions of one phase. It is exact once its layers are in fixed point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.entropy.adaptive_step import step_factor, step_factors
from proxiqa.codecs.entropy.checkerboard import ANCHOR, NON_ANCHOR, PHASES, Checkerboard
from proxiqa.codecs.entropy.exact import on_grid
from proxiqa.codecs.entropy.hyperprior import DC_CHANNELS, Hyperprior
from proxiqa.codecs.entropy.quantisers import Quantiser
from proxiqa.codecs.layers import Block, Magnitudes, convolve, zeroed

#: Latent positions to a hyper position, each way.
HYPER_STRIDE = 4


class Steps(NamedTuple):
    """A quality as the entropy model sees it, each N×1×1 or N×1×C."""

    q: Tensor
    y: Tensor
    #: Of the DC coefficients in z.
    dc: Tensor


class ContextModel(nn.Module):
    """Parameters keep the names that model files store.

    A channel's scale index starts from ``level + slope·q``, ``tone`` embeds q, and ``spacings`` scale the steps.
    """

    factors: Tensor

    def __init__(self, groups: Sequence[int], hyper: int, width: int) -> None:
        super().__init__()
        self.groups = list(groups)
        sizes = [size for size in groups for _ in PHASES]
        self.hyperprior = Hyperprior(hyper)
        self.level = nn.Parameter(torch.zeros(sum(groups)))
        self.slope = nn.Parameter(torch.zeros(sum(groups)))
        self.expand = nn.Sequential(
            nn.Conv2d(hyper, 4 * width, 3, padding=1),
            nn.PixelShuffle(2),
            nn.ReLU(),
            nn.Conv2d(width, 4 * width, 1),
            nn.PixelShuffle(2),
        )
        self.tone = nn.Parameter(torch.zeros(width))
        self.blocks = nn.ModuleList(Block(width, width) for _ in sizes)
        self.heads = nn.ModuleList(zeroed(nn.Linear(width, 2 * size)) for size in sizes)
        self.embeddings = nn.ModuleList(nn.Linear(2 * size, width, bias=False) for size in sizes[:-1])
        self.neighbours = zeroed(nn.Conv2d(groups[0], groups[0], 3, padding=1, bias=False))
        self.spacings = nn.ModuleList(zeroed(nn.Linear(width, size)) for size in sizes)
        self.register_buffer("factors", step_factors())
        self.magnitudes = Magnitudes()

    def forward(self, y: Tensor | None, z_hat: Tensor, steps: Steps, quantise: Quantiser) -> Tensor:
        """The N×H×W×C y_hat of an N×P×C y, given the N×C×h×w z_hat."""
        coarse_dc = on_grid(z_hat[:, :DC_CHANNELS] * steps.dc[..., None])
        state = self.expand(torch.cat([coarse_dc, z_hat[:, DC_CHANNELS:] / 2], dim=1)).permute(0, 2, 3, 1)
        state = (state + (self.tone * steps.q)[:, None]).contiguous()
        size = state.shape[1:3]
        linear = F.interpolate(coarse_dc, scale_factor=HYPER_STRIDE, mode="bilinear").flatten(2).transpose(1, 2)
        linear = F.pad(
            linear, (0, self.groups[0] - DC_CHANNELS)
        )  # the DC needs a finer prediction than ReLU units give
        board = Checkerboard(size[0], size[1], z_hat.device)
        positions, base_index = board.positions, self.level + self.slope * steps.q

        y_hat: list[Tensor] = []
        for number, (block, head) in enumerate(zip(self.blocks, self.heads)):
            group, phase = divmod(number, len(PHASES))
            channels, own = slice(sum(self.groups[:group]), sum(self.groups[: group + 1])), positions[phase]
            state = block(state).flatten(1, 2)
            local = state.index_select(1, own)
            mu, index_change = head(local).chunk(2, dim=2)
            mu = mu / 4
            if group == 0:
                if phase == NON_ANCHOR:
                    known = y_hat[ANCHOR] - linear.index_select(1, positions[ANCHOR])
                    residual = torch.zeros_like(linear).index_copy(1, positions[ANCHOR], known)
                    linear = linear + convolve(self.neighbours, residual.unflatten(1, size)).flatten(1, 2)
                mu = mu + linear.index_select(1, own)
            log_factor, factor = step_factor(self.spacings[number](local), self.factors)
            mu, step = on_grid(mu), steps.y[..., channels] * factor
            values = None if y is None else y[..., channels].index_select(1, own)
            symbols = quantise(values, mu, step, 2 * index_change + base_index[..., channels] - log_factor)
            y_hat.append(mu + symbols * step)
            if number < len(self.embeddings):
                embedded = self.embeddings[number](torch.cat([y_hat[-1], self.magnitudes(symbols)], dim=2))
                state = state.index_add(1, own, embedded).unflatten(1, size)
        phases = torch.cat([torch.cat(y_hat[phase :: len(PHASES)], dim=2) for phase in PHASES], dim=1)
        return phases.index_select(1, board.inverse).unflatten(1, size)
