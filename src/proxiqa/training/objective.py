"""The distortion term of the loss, and the scale on which a proxy learns a metric."""

import math

import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError
from proxiqa.metrics.base import Metric
from proxiqa.metrics.psnr import Mse, mse
from proxiqa.proxies.distortions import jpeg
from proxiqa.sensitivity.weighers import Weigher

_GOOD_JPEG, _POOR_JPEG = 75, 10
_JPEG_LMBDA = 0.004  # about where a learned codec has the MSE of those JPEGs
_DAMAGE_LIMITS = (-5.0, 50.0)  # keeps an infinite score, such as the PSNR of an identical pair, usable as a label


class Objective(nn.Module):
    """Mixes MSE (in 8-bit units) with a metric, in one of two ways.

    With ``alpha`` it is the paper's ``α·(M_max − M) + (1 − α)·MSE`` with metric and pixels both in [0, 1], times
    255². So α = 1.54e-3 weights one VMAF point like one unit of 8-bit MSE.

    Otherwise the metric gets ``share`` of the term and MSE the rest, at the exchange rate that holds between a good and
    a poor JPEG of the training crops. That needs no knowledge of the metric's unit, and leaves λ meaning about the
    same rate whatever the metric. Perceptual scores change more slowly than MSE does, so the exchange rate falls with
    λ to the power ``tilt``.
    """

    #: The scores of the good and the poor JPEG, and the MSE between them.
    calibration: Tensor

    def __init__(
        self, metric: Metric, alpha: float | None, share: float, tilt: float = 0.0, weigher: Weigher | None = None
    ) -> None:
        super().__init__()
        if alpha is not None and not math.isfinite(metric.high - metric.low):
            raise ProxiqaError(f"alpha needs a metric with a finite range, which {metric.name} lacks; use share")
        self.metric = metric
        self.alpha = alpha
        self.share = share
        self.tilt = 0.0 if isinstance(metric, Mse) else tilt
        self.weigher = weigher
        self._weight_scale = 1.0
        self.register_buffer("calibration", torch.tensor([0.0, 1.0, 1.0]))

    def calibrate(self, images: Tensor) -> None:
        if isinstance(self.metric, Mse):
            return  # already in the unit of the pixel term
        good, poor = jpeg(images, _GOOD_JPEG), jpeg(images, _POOR_JPEG)
        scores = self.metric(images.repeat(2, 1, 1, 1), torch.cat([good, poor])).view(2, -1)
        good_score, poor_score = scores[:, scores.isfinite().all(dim=0)].mean(dim=1).tolist()
        if not (good_score > poor_score if self.metric.higher_is_better else good_score < poor_score):
            raise ProxiqaError(
                f"{self.metric.name} gives good JPEGs of the training images {good_score:.5g} and poor ones "
                f"{poor_score:.5g}; check its higher_is_better, and that the images are photos"
            )
        gap = (mse(images, poor) - mse(images, good)).mean().item()
        self.calibration = self.calibration.new_tensor([good_score, poor_score, gap])

    def scale_weights(self, images: Tensor) -> None:
        """Make the block weights leave a JPEG's error unchanged on the whole, so that λ keeps its meaning."""
        distorted = jpeg(images, (_GOOD_JPEG + _POOR_JPEG) // 2)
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

    def damage(self, scores: Tensor) -> Tensor:
        """Scores on the proxy's scale: 0 for the good JPEG, 1 for the poor one."""
        good, poor, _ = self.calibration
        return (scores.to(good) - good) / (poor - good)

    def label(self, scores: Tensor) -> Tensor:
        return self.damage(scores).clamp(*_DAMAGE_LIMITS)

    def score(self, damage: Tensor) -> Tensor:
        good, poor, _ = self.calibration
        return good + damage * (poor - good)

    def metric_term(self, damage: Tensor, lmbda: Tensor) -> Tensor:
        """The distance from the best score, at its exchange rate to MSE."""
        good, poor, gap = self.calibration
        best = (self.metric.best - good) / (poor - good) if math.isfinite(self.metric.best) else 0
        return gap * (lmbda / _JPEG_LMBDA) ** -self.tilt * (damage - best)

    def forward(self, squared_error: Tensor, damage: Tensor, lmbda: Tensor) -> Tensor:
        """Each image's distortion, in the unit of 8-bit MSE."""
        if self.alpha is None:
            return (1 - self.share) * squared_error + self.share * self.metric_term(damage, lmbda)
        shortfall = (self.metric.best - self.score(damage)) / (self.metric.high - self.metric.low)
        shortfall = shortfall if self.metric.higher_is_better else -shortfall
        return (1 - self.alpha) * squared_error + self.alpha * 255**2 * shortfall
