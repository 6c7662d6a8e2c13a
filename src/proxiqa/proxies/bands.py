"""A proxy of a few hundred weights: the error in each band and place, times a learned weight for what is there."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.proxies.kalman import FilteredProxy
from proxiqa.proxies.planes import TO_OPPONENT
from proxiqa.proxies.pyramid import PLANES, Moments, moments

_FEATURES, _TERMS = 16, 9
_TAPS = torch.tensor([0.06, 0.44, 0.44, 0.06])
# The filter that halves a level may widen, shift, and lean. Metrics differ in it, and a codec can tell.
_TAP_CHANGES = torch.tensor([[1.0, -1, -1, 1], [1, 1, -1, -1], [0.5, -0.5, 0.5, -0.5]])
# The total passes through a sum of asinh curves that bend at these values, which spans a line to a logarithm.
_BENDS, _FIRST_SLOPES = torch.tensor([0.03, 0.2, 1, 10]), torch.tensor([0.05, 0.1, 0.3, 2.5])


def _log(energy: Tensor) -> Tensor:
    return torch.log(energy + 0.3) / 2.5 - 0.5


class BandProxy(FilteredProxy):
    """One perceptron, shared by all bands, reads a window's moments and weighs its error.

    The error is split into a change of contrast and the rest. The first also has a signed term, as some metrics
    reward contrast. The windows are pooled by their mean and by their root mean square, as some look at the worst.
    """

    def __init__(self, width: int = 16, **training: Any) -> None:
        super().__init__(**training)
        bands = len(PLANES)
        self.taps, self.luma = self.weights(3, doubt=0.045), self.weights(2, doubt=0.05)
        self.hidden = self.weights(width, _FEATURES, doubt=0.1, spread=0.14)
        self.hidden_by_band = self.weights(width, bands, doubt=0.1, spread=0.3)
        self.terms, self.direct_terms = (self.weights(_TERMS, inputs, doubt=0.1) for inputs in (width, _FEATURES))
        self.terms_by_band = self.weights(_TERMS + 1, bands + 4, doubt=0.6)
        self.slopes, self.content = self.weights(len(_BENDS), doubt=0.6), self.weights(bands + 1, doubt=0.3)
        planes = F.one_hot(torch.tensor(PLANES)).T
        self.kinship: Tensor
        self.register_buffer(
            "kinship", torch.cat([torch.eye(bands), planes, torch.full((1, bands), 0.5)]), persistent=False
        )

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        taps, changes, colours, bends, slopes = (
            each.to(reference, non_blocking=True) for each in (_TAPS, _TAP_CHANGES, TO_OPPONENT, _BENDS, _FIRST_SLOPES)
        )
        colours = colours + (self.luma @ colours[1:])[:, None] * torch.eye(3, 1, device=colours.device)
        taps, count = taps + self.taps @ changes, len(reference)
        found = moments(reference, distorted, colours.expand(count, -1, -1), taps.expand(count, -1))
        total, signals = self._total(found)
        content = (F.pad(signals / 3, (0, 1), value=3) * self.content).sum(dim=1)
        return (torch.asinh(total[:, None] / bends) * slopes * self.slopes.exp()).sum(dim=1) + content - 0.4

    def _total(self, found: Moments) -> tuple[Tensor, Tensor]:
        """The weighted error, and the logarithm of each band's signal."""
        signal, noise, overlap, members = found.signal, found.noise, found.overlap, found.members
        averaging = (members / members.sum(dim=1, keepdim=True)).T
        gain = overlap / (signal + 1)
        contrast, both = gain * overlap, signal + noise
        rest, gain = noise - contrast, gain.clamp(-1.5, 1.5)
        by_band = _log(torch.stack([signal.sum(dim=1), noise.sum(dim=1)], dim=1) @ averaging)
        energies = _log(torch.cat([signal, found.surround, noise, rest.relu()], dim=1))
        features = torch.cat(
            [
                energies,
                2 * gain,
                2 * noise / (both + 1),
                found.luma / 64 - 2,
                found.chroma / 30,
                3 * (found.inside - 1),
                by_band @ members,
            ],
            dim=1,
        )

        biases, band_weights = (self.terms_by_band @ self.kinship).split([_TERMS, 1], dim=1)
        hidden = F.silu(self.hidden @ features + self.hidden_by_band @ members)
        logarithms, signed, free = (self.terms @ hidden + self.direct_terms @ features + biases @ members).split(
            [6, 2, 1], dim=1
        )
        of_rest, of_contrast, of_offset, of_peaks = logarithms.clamp(max=8).exp().split([2, 2, 1, 1], dim=1)

        masking = 0.03 * (both + 10).rsqrt()  # the weight before any learning
        damage = ((of_rest * rest + of_contrast * contrast) * masking + 0.1 * signed * gain).sum(dim=1, keepdim=True)
        damage = damage + 5e-4 * of_offset * found.offset.square() + 0.03 * free
        peaks = of_peaks * (noise * masking).sum(dim=1, keepdim=True)
        pooled = damage @ averaging + 0.3 * (peaks.square() @ averaging + 1e-10).sqrt()
        return (pooled * band_weights.exp()).sum(dim=(1, 2)), by_band[:, 0]
