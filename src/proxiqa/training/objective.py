"""The codec's loss: rate plus λ times a mix of MSE and a metric."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from proxiqa.codecs.base import Codec
from proxiqa.errors import ProxiqaError
from proxiqa.metrics.psnr import Mse, mse
from proxiqa.proxies.distortions import jpeg
from proxiqa.proxies.scale import GOOD_JPEG, POOR_JPEG, Scale
from proxiqa.sensitivity.weighers import load_weigher
from proxiqa.training.config.settings import Weighting

_JPEG_LMBDA = 0.004  # about where a learned codec has the MSE of the JPEGs that set the metric's scale
RATE_EXPONENT = 0.45  # the rate grows about as λ to this power, so dividing by it gives every quality an equal say
_EASIEST = 0.2  # a floor under a crop's loss, which bounds the weight that `balance` gives a flat one

Share = Tensor | float | None


def draw_qualities(count: int, rise: float) -> Tensor:
    """One from each of ``count`` equally likely parts of the range. The density runs from 1 − ``rise`` to 1 + it."""
    levels = (torch.randperm(count) + torch.rand(count)) * (100 / count)
    return 2 * levels / (1 - rise + ((1 - rise) ** 2 + 4 * rise * levels / 100).sqrt())


class Terms(NamedTuple):
    """Means over a batch."""

    loss: Tensor
    bpp: Tensor
    mse: Tensor


class Objective:
    """``bpp + λ·D``, where D mixes MSE (in 8-bit units) with a metric in one of two ways.

    With ``alpha`` it is the paper's ``α·(M_max − M) + (1 − α)·MSE`` with metric and pixels both in [0, 1], times
    255². So α = 1.54e-3 weights one VMAF point like one unit of 8-bit MSE.

    Otherwise the metric gets ``share`` of the term and MSE the rest, at the exchange rate that holds between a good and
    a poor JPEG of the training crops. That needs no knowledge of the metric's unit, and leaves λ meaning about the
    same rate whatever the metric. Perceptual scores change more slowly than MSE does, so the exchange rate falls with
    λ to the power ``tilt``.
    """

    def __init__(self, codec: Codec, scale: Scale, weighting: Weighting) -> None:
        self.codec, self.scale, self.metric = codec, scale, scale.metric
        if weighting.alpha is not None and not math.isfinite(self.metric.high - self.metric.low):
            raise ProxiqaError(f"alpha needs a metric with a finite range, which {self.metric.name} lacks; use share")
        self.lmbda, self.alpha, self.share = weighting.lmbda or 0.0, weighting.alpha, weighting.share or 0.0
        self.uses_metric = bool(self.share if self.alpha is None else self.alpha)
        self.tilt = 0.0 if isinstance(self.metric, Mse) else weighting.tilt or 0.0
        self.balance = weighting.balance
        self.weigher = load_weigher(weighting.sensitivity) if weighting.sensitivity else None
        self._weight_scale = 1.0

    def __call__(
        self, reference: Tensor, x_hat: Tensor, bits: Tensor, distance: Tensor, quality: Tensor, share: Share = None
    ) -> Terms:
        """Of N crops, with their bits and their distance from the best score. ``share`` stands in for the run's.

        With ``balance``, the gradient of each crop is divided by its loss to that power. At 1 a per cent saved counts
        the same on an easy picture as on a hard one, as it does in a mean of BD-rates.
        """
        bpp, lmbda = bits / reference[0, 0].numel(), self.codec.lmbda(quality, self.lmbda)
        squared_error = self._pixel_term(reference, x_hat.float())
        losses = self._rate_distortion(bpp, self.distortion(squared_error, distance, lmbda, share), lmbda)
        if self.balance:
            value = losses.detach()
            losses = value + (losses - value) * (value.clamp(min=0) + _EASIEST) ** -self.balance
        return Terms(losses.mean(), bpp.mean(), squared_error.mean())

    def true_loss(self, bpp: Tensor, scores: Tensor, quality: Tensor) -> Tensor:
        """With the true metric alone as the distortion, which compares runs that differ in their mix."""
        lmbda = self.codec.lmbda(quality, self.lmbda)
        return self._rate_distortion(bpp, self._metric_term(self.scale.distance(scores), lmbda), lmbda)

    def distortion(self, squared_error: Tensor, distance: Tensor, lmbda: Tensor, share: Share = None) -> Tensor:
        """Each image's D."""
        if self.alpha is None:
            share = self.share if share is None else share
            return (1 - share) * squared_error + share * self._metric_term(distance, lmbda)
        shortfall = distance * self.scale.span.abs() / (self.metric.high - self.metric.low)
        return (1 - self.alpha) * squared_error + self.alpha * 255**2 * shortfall

    def scale_weights(self, images: Tensor) -> None:
        """Make the block weights leave a JPEG's error unchanged on the whole, so that λ keeps its meaning."""
        distorted = jpeg(images, (GOOD_JPEG + POOR_JPEG) // 2)
        weighted = self._pixel_term(images, distorted).sum().clamp(min=1e-9)
        self._weight_scale *= (mse(images, distorted).sum() / weighted).item()

    def _pixel_term(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """Each image's MSE, with the block weights if there are any."""
        if self.weigher is None:
            return mse(reference, distorted)
        with torch.no_grad(), torch.autocast(reference.device.type, enabled=False):
            weights = self.weigher(reference[:, None], None).of_pixels(*reference.shape[2:]) * self._weight_scale
        return (weights * (distorted - reference).square()).mean(dim=(1, 2, 3)) * 255**2

    def _metric_term(self, distance: Tensor, lmbda: Tensor) -> Tensor:
        """The distance from the best score, at its exchange rate to MSE."""
        return self.scale.squared_error * (lmbda / _JPEG_LMBDA) ** -self.tilt * distance

    def _rate_distortion(self, bpp: Tensor, distortion: Tensor, lmbda: Tensor) -> Tensor:
        return self.evened(bpp + lmbda * distortion, lmbda)

    def evened(self, rates: Tensor, lmbda: Tensor) -> Tensor:
        """Values in bpp, scaled so that every quality of a variable-rate codec has an equal say."""
        if not self.codec.lmbda_range:
            return rates
        return rates * (lmbda / math.sqrt(math.prod(self.codec.lmbda_range))) ** -RATE_EXPONENT
