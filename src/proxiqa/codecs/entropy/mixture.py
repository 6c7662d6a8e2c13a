"""A discretised mixture of Gaussians (Cheng, Sun, Takeuchi and Katto 2020, arXiv 2001.01568), and its tables.

::

    p(k) = Σ_j w_j·[Φ((k + ½ − μ_j) / σ_j) − Φ((k − ½ − μ_j) / σ_j)],      w = softmax(logits)

Each symbol has a table of its own. It is made from stored values of Φ and exp by single sums, products and quotients
of doubles, which IEEE 754 rounds alike on every machine.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from proxiqa.codecs.entropy.symbols import LIMIT, TOTAL, SymbolReader, SymbolWriter

LEAST_SCALE = 0.11
_PER_UNIT = 64  # stored values to a deviation, or to a unit of a logit
_DEVIATIONS, _LOGITS = 6, 16  # how far they go
_REACHES = (4, 16, 64, 256, 1024)  # a table covers so many symbols on either side of the mixture's mean


def likelihood(values: Tensor, scales: Tensor, means: Tensor, logits: Tensor) -> Tensor:
    """Of N×C×H×W values, under parameters of N×K×C×H×W."""
    distance = (values[:, None] - means).abs()  # the lower tail of Φ keeps its precision
    upper, lower = (torch.erfc((distance + edge) / scales * 0.5**0.5) / 2 for edge in (-0.5, 0.5))
    return (logits.softmax(dim=1) * (upper - lower)).sum(dim=1)


class MixtureTables(nn.Module):
    """Codes n symbols under parameters of K×n, which must be the same on every machine."""

    cumulative: Tensor
    exponential: Tensor

    def __init__(self) -> None:
        super().__init__()
        places = torch.arange(-_DEVIATIONS * _PER_UNIT, _DEVIATIONS * _PER_UNIT + 1, dtype=torch.float64) / _PER_UNIT
        self.register_buffer("cumulative", (torch.special.ndtr(places) * 2**30).round().int())
        places = torch.arange(_LOGITS * _PER_UNIT + 1, dtype=torch.float64) / _PER_UNIT
        self.register_buffer("exponential", (torch.exp(-places) * 2**30).round().int())

    def check(self) -> None:
        if self.cumulative[0] < 0 or self.cumulative[-1] > 2**30 or self.cumulative.diff().min() < 0:
            raise ValueError("its table of the normal distribution does not rise from 0 to 1")
        if self.exponential.min() < 1:
            raise ValueError("its table of exponentials is not positive")

    def _tables(self, scales: Tensor, means: Tensor, logits: Tensor) -> Iterator[tuple[np.ndarray, ...]]:
        """For each reach: which symbols have it, their tables' lowest symbols, and the frequencies."""
        cumulative, exponential = self.cumulative.cpu().numpy(), self.exponential.cpu().numpy().astype(float)
        sigma, mu, below = scales.numpy().clip(LEAST_SCALE), means.numpy(), (logits.amax(dim=0) - logits).numpy()
        weights = exponential[np.rint(below.clip(max=_LOGITS) * _PER_UNIT).astype(int)]
        weights /= sum(weights)  # Python's sum, whose order is fixed
        centres = np.rint(sum(weights * mu)).clip(-LIMIT, LIMIT)
        needed = (np.abs(mu - centres) + _DEVIATIONS * sigma).max(axis=0)
        kinds, rises = np.searchsorted(_REACHES[:-1], needed), np.diff(cumulative, append=cumulative[-1])
        for kind in np.unique(kinds):
            own, reach = np.flatnonzero(kinds == kind), _REACHES[kind]
            edges = centres[own, None] + np.arange(-reach - 0.5, reach + 1)
            places = (edges - mu[:, own, None]) / sigma[:, own, None]
            places = (places.clip(-_DEVIATIONS, _DEVIATIONS) + _DEVIATIONS) * _PER_UNIT
            whole = places.astype(int)
            mixed = sum(weights[:, own, None] * (cumulative[whole] + rises[whole] * (places - whole)))
            spare = TOTAL - edges.shape[1]  # every symbol and the escape get 1 beforehand
            shares = np.diff(np.floor(mixed * (spare / 2**30)))
            frequencies = 1 + np.column_stack([shares, spare - shares.sum(axis=1)])
            yield own, centres[own].astype(int) - reach, frequencies

    def write(self, symbols: Tensor, parameters: Tensor, writer: SymbolWriter) -> None:
        """``parameters`` is 3×K×n: the scales, the means and the logits."""
        for own, offsets, frequencies in self._tables(*parameters):
            writer.write_each(symbols.int().numpy()[own], offsets, frequencies)

    def read(self, parameters: Tensor, reader: SymbolReader) -> Tensor:
        symbols = np.empty(parameters.shape[2])
        for own, offsets, frequencies in self._tables(*parameters):
            symbols[own] = reader.read_each(offsets, frequencies)
        return torch.from_numpy(symbols)
