"""The codec's loss: rate plus λ times a mix of MSE and a metric."""

import math

import torch
from torch import Tensor

from proxiqa.codecs.base import Codec
from proxiqa.errors import ProxiqaError
from proxiqa.metrics.psnr import Mse, mse
from proxiqa.proxies.distortions import jpeg
from proxiqa.proxies.loss import ProxyLoss
from proxiqa.proxies.scale import GOOD_JPEG, POOR_JPEG
from proxiqa.sensitivity.weighers import Weigher

_JPEG_LMBDA = 0.004  # about where a learned codec has the MSE of the JPEGs that set the metric's scale
_RATE_BALANCE = 0.45  # the rate grows about as λ to this power, so dividing by it gives every quality an equal say
_EASIEST = 0.2  # a floor under a crop's loss, which bounds the weight that `balance` gives a flat one


class Objective:
    """Mixes MSE (in 8-bit units) with a metric, in one of two ways.

    With ``alpha`` it is the paper's ``α·(M_max − M) + (1 − α)·MSE`` with metric and pixels both in [0, 1], times
    255². So α = 1.54e-3 weights one VMAF point like one unit of 8-bit MSE.

    Otherwise the metric gets ``share`` of the term and MSE the rest, at the exchange rate that holds between a good and
    a poor JPEG of the training crops. That needs no knowledge of the metric's unit, and leaves λ meaning about the
    same rate whatever the metric. Perceptual scores change more slowly than MSE does, so the exchange rate falls with
    λ to the power ``tilt``.
    """

    def __init__(
        self, loss: ProxyLoss, alpha: float | None, share: float, tilt: float = 0.0, weigher: Weigher | None = None
    ) -> None:
        self.metric, self.scale = loss.metric, loss.scale
        if alpha is not None and not math.isfinite(self.metric.high - self.metric.low):
            raise ProxiqaError(f"alpha needs a metric with a finite range, which {self.metric.name} lacks; use share")
        self.alpha = alpha
        self.share = share
        self.tilt = 0.0 if isinstance(self.metric, Mse) else tilt
        self.weigher = weigher
        self._weight_scale = 1.0

    def scale_weights(self, images: Tensor) -> None:
        """Make the block weights leave a JPEG's error unchanged on the whole, so that λ keeps its meaning."""
        distorted = jpeg(images, (GOOD_JPEG + POOR_JPEG) // 2)
        self._weight_scale *= (
            mse(images, distorted).sum() / self.pixel_term(images, distorted).sum().clamp(min=1e-9)
        ).item()

    def pixel_term(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """Each image's MSE, with the block weights if there are any."""
        if self.weigher is None:
            return mse(reference, distorted)
        with torch.no_grad(), torch.autocast(reference.device.type, enabled=False):
            weights = self.weigher(reference[:, None], None).of_pixels(*reference.shape[2:]) * self._weight_scale
        return (weights * (distorted - reference).square()).mean(dim=(1, 2, 3)) * 255**2

    def metric_term(self, distance: Tensor, lmbda: Tensor) -> Tensor:
        """The distance from the best score, at its exchange rate to MSE."""
        return self.scale.squared_error * (lmbda / _JPEG_LMBDA) ** -self.tilt * distance

    def distortion(self, squared_error: Tensor, distance: Tensor, lmbda: Tensor) -> Tensor:
        """Each image's distortion, in the unit of 8-bit MSE."""
        if self.alpha is None:
            return (1 - self.share) * squared_error + self.share * self.metric_term(distance, lmbda)
        shortfall = distance * self.scale.span.abs() / (self.metric.high - self.metric.low)
        return (1 - self.alpha) * squared_error + self.alpha * 255**2 * shortfall


def rate_distortion(codec: Codec, bpp: Tensor, distortion: Tensor, lmbda: Tensor, balance: float = 0.0) -> Tensor:
    """The mean of ``bpp + λ·distortion``, in which every quality has an equal say.

    With ``balance``, the gradient of each image is divided by its loss to that power. At 1 a per cent saved counts the
    same on an easy image as on a hard one, as it does in a mean of BD-rates.
    """
    losses = bpp + lmbda * distortion
    if codec.lmbda_range:
        losses = losses * (lmbda / math.sqrt(math.prod(codec.lmbda_range))) ** -_RATE_BALANCE
    if balance:
        value = losses.detach()
        losses = value + (losses - value) * (value.clamp(min=0) + _EASIEST) ** -balance
    return losses.mean()
