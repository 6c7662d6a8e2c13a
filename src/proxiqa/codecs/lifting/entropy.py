"""The entropy model of ``lifting``. Like JPEG 2000's, it predicts how large a coefficient is from those around it.

The approximation is coded as differences of neighbours. Then, from the coarsest level, a state holds what is known::

    for luma, then for each chroma plane;  for the anchors, then for the non-anchors:
        scale_index = head(state);   symbols = quantise(the three details);   state += conv3×3(ln(1 + |symbols|))

Luma and chroma hand their states down to the next level, and chroma's also starts from luma's. It sees only symbols,
so it is exact once its layers are in fixed point, however the steps round.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.entropy.checkerboard import PHASES, Checkerboard
from proxiqa.codecs.entropy.quantisers import Quantiser
from proxiqa.codecs.layers import Magnitudes, convolve, fold, unfold, zeroed
from proxiqa.codecs.lifting.wavelet import rounded

LEVELS, PLANES, DETAILS = 5, 3, 3


class ContextModel(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        passes = range(PLANES * len(PHASES))
        #: For each level, the state's terms in 1, in q and in whether the picture is lossless.
        self.offsets = nn.Parameter(torch.zeros(LEVELS, 3, width))
        #: Those of the approximation's scale index.
        self.approximation = nn.Parameter(torch.tensor([[3.0, 1.5, 1.5], [1.7, 1.7, 1.7], [-2, -2, -2]]))
        self.inherit = nn.ModuleList(nn.Linear(width, 4 * width, bias=False) for _ in range(2))
        self.across = nn.Linear(width, width)
        self.heads = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.ReLU(inplace=True), zeroed(nn.Linear(width, DETAILS)))
            for _ in passes
        )
        self.embeddings = nn.ModuleList(nn.Conv2d(DETAILS, width, 3, padding=1, bias=False) for _ in passes)
        self.magnitudes = Magnitudes()

    def forward(
        self, y: Tensor | None, size: tuple[int, int], steps: Tensor, q: Tensor, lossless: bool, quantise: Quantiser
    ) -> Tensor:
        """The y_hat of N×H×W×C coefficients in place, whose approximation has this ``size``. C is 3, or 1 for grey.

        ``steps`` is N×LEVELS×4×C, by level and phase, and ``q`` is N×1×1.
        """
        planes = steps.shape[3]
        terms = torch.cat([torch.ones_like(q), q, torch.full_like(q, lossless)], dim=2)
        coarsest = None if y is None else y[:, :: 2**LEVELS, :: 2**LEVELS]
        scale_index = (terms @ self.approximation)[:, None, :, :planes].expand(-1, *size, -1)
        y_hat = _differences(coarsest, steps[:, -1:, :1], scale_index, quantise)
        states: dict[int, Tensor] = {}
        for level in reversed(range(LEVELS)):
            size = y_hat.shape[1], y_hat.shape[2]
            board, offset = Checkerboard(*size, q.device), (terms @ self.offsets[level])[:, None]
            bands = None if y is None else fold(y[:, :: 2**level, :: 2**level], 2).unflatten(3, (4, planes))
            details = []
            for plane in range(planes):
                if plane < len(self.inherit):
                    parent = unfold(self.inherit[plane](states[plane].relu()), 2) if plane in states else None
                    state = offset.expand(-1, *size, -1) if parent is None else offset + parent
                    state = state + self.across(states[0].relu()) if plane else state
                step, symbols = steps[:, level, None, 1:, plane], []
                values = [None, None] if bands is None else board.split(bands[..., 1:, plane])
                for phase, own in enumerate(board.positions):
                    number = plane * len(PHASES) + phase
                    scale_index = 2 * self.heads[number](state.flatten(1, 2).index_select(1, own))
                    if not len(own):  # a band of one sample has no anchor
                        symbols.append(scale_index.to(step.dtype))
                        continue
                    symbols.append(quantise(values[phase], step.new_zeros(()), step, scale_index, nearest=lossless))
                    if level or number < planes * len(PHASES) - 1:
                        sizes = state.new_zeros(len(q), size[0] * size[1], DETAILS)
                        sizes.index_copy_(1, own, self.magnitudes(symbols[-1]).to(sizes.dtype))
                        state = state + convolve(self.embeddings[number], sizes.unflatten(1, size))
                states[min(plane, 1)] = state
                details.append(board.join([each * step for each in symbols]))
            y_hat = unfold(torch.cat([y_hat, torch.stack(details, dim=4).flatten(3)], dim=3), 2)
        return y_hat


def _differences(y: Tensor | None, step: Tensor, scale_index: Tensor, quantise: Quantiser) -> Tensor:
    """y_hat, by coding each quantised sample less the one to its left, or in the first column less the one above."""
    if y is not None:
        y = rounded(y / step)
        y = torch.cat([F.pad(y[:, :, :1], (0, 0, 0, 0, 1, 0)).diff(dim=1), y.diff(dim=2)], dim=2)
    symbols = quantise(y, step.new_zeros(()), step.new_ones(()), scale_index, nearest=True)
    return torch.cat([symbols[:, :, :1].cumsum(dim=1), symbols[:, :, 1:]], dim=2).cumsum(dim=2) * step
