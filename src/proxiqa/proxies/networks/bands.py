"""The default proxy, of 951 weights: the error in each band and window, times a learned weight for what is there.

Most full-reference metrics have this form (SSIM, VIF, NLPD, SSIMULACRA 2), so it needs few labels. With x the
reference's response to a filter, e the error's, and ⟨·⟩ the mean over a window::

    gain     = ⟨xe⟩ / ⟨x²⟩                      the change of contrast, as in VIF's channel model
    contrast = gain·⟨xe⟩                        the error that it explains
    additive = ⟨e²⟩ − contrast                  the rest
    masking  ∝ 1 / √(⟨x²⟩ + ⟨e²⟩)               divisive normalisation
    d        = (a·additive + b·contrast)·masking + c·gain + …
    total    = Σ over bands of w·(mean of d + RMS of p·⟨e²⟩·masking)
    damage   = Σ over k of s_k·asinh(total / knee_k) + a term of the reference alone

One perceptron, shared by all bands, reads a, b, c and p from each window's moments. ``c`` has a sign, since some
metrics reward contrast, and the RMS serves those that look at the worst place. The constants make the untrained network
a masked MSE on the scale of the damage, and bring every input and output to the order of 1, so one prior suits all.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.proxies.networks.base import FilteredProxy
from proxiqa.proxies.networks.pyramid import PLANES, SHAPES, Moments, moments
from proxiqa.proxies.planes import TO_OPPONENT
from proxiqa.runtime.devices import table

# The pyramid. Metrics differ in the filter that halves a scale, and a codec can tell, so it may widen, shift and lean.
_TAPS = (0.06, 0.44, 0.44, 0.06)
_TAP_CHANGES = ((1, -1, -1, 1), (1, 1, -1, -1), (0.5, -0.5, 0.5, -0.5))

# The perceptron's inputs. Energies are in squared 8-bit levels.
_FEATURES = 16
_LOG_FLOOR, _LOG_SCALE, _LOG_CENTRE = 0.3, 2.5, 0.5  # bring log(energy) to about −1 to 3; the floor is rounding noise
_FLAT = 1  # the energy below which a window is flat, and a ratio to it means nothing
_MAX_GAIN = 1.5  # beyond this the gain is an artefact of a flat window
_RATIO_SCALE = 2  # the gain and the error's part of the energy mostly stay under a half
_LUMA_SCALE, _LUMA_CENTRE, _CHROMA_SCALE = 64, 2, 30  # bring a window's mean colour to about ±2
_BORDER_SCALE = 3  # few windows lie at the border, so their input is stronger

# Its outputs: the logarithms of four kinds of weight, the signed weights of the gain, and a bias.
_LOG_WEIGHTS, _SIGNED, _BIASES = (2, 2, 1, 1), 2, 1
_OUTPUTS = sum(_LOG_WEIGHTS) + _SIGNED + _BIASES
_MAX_LOG_WEIGHT = 8  # keeps exp() finite on the output of an untrained codec

# What each term is worth when the perceptron gives 0 (a logarithm) or 1 (a signed weight).
_MASKED_ERROR = 0.03  # makes the damage of a poor JPEG about 1
_MASKING_FLOOR = 10  # the energy below which a window masks no less
_SIGNED_GAIN = 0.1  # so that 10 % more contrast in one band is worth about 1 % of the scale
_MEAN_ERROR = 5e-4  # for a squared level of error in the coarsest means, which the filters do not see
_BIAS = 0.03  # small, since it counts without any error
_PEAKS = 0.3  # the RMS against the mean
_EPSILON = 1e-10  # keeps the slope of the RMS finite at no error

# The response. A sum of asinh curves with these knees spans everything from a line to a logarithm (such as PSNR).
_KNEES, _FIRST_SLOPES = (0.03, 0.2, 1, 10), (0.05, 0.1, 0.3, 2.5)
_PERFECT = -0.4  # the damage of an identical pair, since 0 is a good JPEG's
_CONTENT_SCALE = 3  # shrinks the reference's 13 energies and enlarges the constant, which must be learned first


def _log(energy: Tensor) -> Tensor:
    return torch.log(energy + _LOG_FLOOR) / _LOG_SCALE - _LOG_CENTRE


class BandProxy(FilteredProxy):
    """``width`` is the number of the perceptron's hidden units."""

    replayable = True
    band_groups: Tensor

    def __init__(self, width: int = 16, **training: Any) -> None:
        super().__init__(**training)
        bands = len(PLANES)
        # A band's biases are the sum of its own, its plane's and a common one, so that alike bands learn together.
        groups = torch.cat([torch.eye(bands), F.one_hot(torch.tensor(PLANES)).T, torch.full((1, bands), 0.5)])
        self.register_buffer("band_groups", groups, persistent=False)

        # The priors: filters and colours move by hundredths, a layer's weight by a tenth, and a whole term twofold.
        self.taps = self.weights(len(_TAP_CHANGES), prior_std=0.045)
        self.luma = self.weights(2, prior_std=0.05)  # how much of either colour difference is added to luma
        self.hidden = self.weights(width, _FEATURES, prior_std=0.1, init_std=0.14)
        self.hidden_by_band = self.weights(width, bands, prior_std=0.1, init_std=0.3)
        self.terms = self.weights(_OUTPUTS, width, prior_std=0.1)
        self.direct_terms = self.weights(_OUTPUTS, _FEATURES, prior_std=0.1)  # a skip connection
        self.terms_by_band = self.weights(_OUTPUTS + 1, len(groups), prior_std=0.6)  # the biases, and log w
        self.slopes = self.weights(len(_KNEES), prior_std=0.6)
        self.content = self.weights(bands + 1, prior_std=0.3)
        self.shapes = self.weights(SHAPES, prior_std=0.3)

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        taps, changes, colours, knees, slopes = (
            table(each, reference) for each in (_TAPS, _TAP_CHANGES, TO_OPPONENT, _KNEES, _FIRST_SLOPES)
        )
        colours = colours + (self.luma @ colours[1:])[:, None] * table(((1,), (0,), (0,)), colours)
        taps, count = taps + self.taps @ changes, len(reference)
        pyramid = colours.expand(count, -1, -1), taps.expand(count, -1), self.shapes.expand(count, -1)
        windows = moments(reference, distorted, *pyramid)
        total, log_signal = self._weighted_error(windows)
        content = (F.pad(log_signal / _CONTENT_SCALE, (0, 1), value=_CONTENT_SCALE) * self.content).sum(dim=1)
        return (torch.asinh(total[:, None] / knees) * slopes * self.slopes.exp()).sum(dim=1) + content + _PERFECT

    def _weighted_error(self, windows: Moments) -> tuple[Tensor, Tensor]:
        """The N totals, and the N×bands logarithms of the reference's energy."""
        signal, noise, members, band_mean = windows.signal, windows.noise, windows.members, windows.band_mean
        gain = windows.cross / (signal + _FLAT)
        contrast, energy = gain * windows.cross, signal + noise
        additive, gain = noise - contrast, gain.clamp(-_MAX_GAIN, _MAX_GAIN)
        band_energies = _log(torch.stack([signal.sum(dim=1), noise.sum(dim=1)], dim=1) @ band_mean)
        features = torch.cat(
            [
                _log(torch.cat([signal, windows.surround, noise, additive.relu()], dim=1)),
                _RATIO_SCALE * gain,
                _RATIO_SCALE * noise / (energy + _FLAT),
                windows.luma / _LUMA_SCALE - _LUMA_CENTRE,
                windows.chroma / _CHROMA_SCALE,
                _BORDER_SCALE * (windows.inside - 1),
                band_energies @ members,
            ],
            dim=1,
        )

        biases, log_band_weights = (self.terms_by_band @ self.band_groups).split([_OUTPUTS, 1], dim=1)
        hidden = F.silu(self.hidden @ features + self.hidden_by_band @ members)
        outputs = self.terms @ hidden + self.direct_terms @ features + biases @ members
        log_weights, of_gain, bias = outputs.split([sum(_LOG_WEIGHTS), _SIGNED, _BIASES], dim=1)
        of_additive, of_contrast, of_mean, of_peaks = (
            log_weights.clamp(max=_MAX_LOG_WEIGHT).exp().split(_LOG_WEIGHTS, 1)
        )

        masking = _MASKED_ERROR * (energy + _MASKING_FLOOR).rsqrt()
        local = (of_additive * additive + of_contrast * contrast) * masking
        local = local.add(of_gain * gain, alpha=_SIGNED_GAIN).sum(dim=1, keepdim=True)
        local = local.add(of_mean * windows.mean_error.square(), alpha=_MEAN_ERROR).add(bias, alpha=_BIAS)
        peaks = of_peaks * (noise * masking).sum(dim=1, keepdim=True)
        pooled = local @ band_mean + _PEAKS * (peaks.square() @ band_mean + _EPSILON).sqrt()
        return (pooled * log_band_weights.exp()).sum(dim=(1, 2)), band_energies[:, 0]
