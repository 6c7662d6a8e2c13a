"""The scale on which a proxy learns any metric, whatever its unit and direction."""

import math

import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError
from proxiqa.metrics.base import Metric
from proxiqa.metrics.psnr import Mse, mse
from proxiqa.proxies.distortions import jpeg

GOOD_JPEG, POOR_JPEG = 75, 10
_LEAST_GAP = 0.01  # in 8-bit MSE; JPEG does nothing to a black picture
_CONVINCING = 8  # pictures; on fewer, a sound metric may rank the two JPEGs wrongly by chance


class Scale(nn.Module):
    """*Damage* is 0 for a good JPEG and 1 for a poor one. *Distance* is the damage beyond that of the best score."""

    #: The scores of the good and the poor JPEG, and the MSE between them.
    calibration: Tensor

    def __init__(self, metric: Metric) -> None:
        super().__init__()
        self.best = metric.best
        #: Whether ``calibration`` has been measured. A squared error is its own scale.
        self.known = isinstance(metric, Mse)
        self.register_buffer("calibration", torch.tensor([0.0, 1.0, 1.0]))
        self._doubts = 0

    def calibrate(self, metric: Metric, images: Tensor) -> None:
        """Measure the scale, unless the images are too few or too flat to tell; then ``known`` stays false."""
        good, poor = jpeg(images, GOOD_JPEG), jpeg(images, POOR_JPEG)
        scores = metric.label(images.repeat(2, 1, 1, 1), torch.cat([good, poor])).view(2, -1)
        gaps = (mse(images, poor) - mse(images, good)).cpu()
        telling = (gaps > _LEAST_GAP) & ~metric.blind(images).cpu()
        usable = telling & scores.isfinite().all(dim=0)
        good_score, poor_score = scores[:, usable].mean(dim=1).tolist()
        if good_score > poor_score if metric.higher_is_better else good_score < poor_score:
            self.calibration.copy_(torch.tensor([good_score, poor_score, gaps[usable].mean()]))
            self.known = True
            return
        self._doubts += int(telling.sum())
        if self._doubts >= _CONVINCING:
            raise ProxiqaError(
                f"{metric.name} gives good JPEGs of the training images {good_score:.5g} and poor ones "
                f"{poor_score:.5g}; check that it works, its higher_is_better, and that the images are photos"
            )

    @property
    def span(self) -> Tensor:
        """The change of score that is one unit of damage."""
        return self.calibration[1] - self.calibration[0]

    @property
    def squared_error(self) -> Tensor:
        """The 8-bit MSE that is one unit of damage."""
        return self.calibration[2]

    @property
    def least(self) -> Tensor | float:
        """The damage of the best score, or 0 if no score is best."""
        return (self.best - self.calibration[0]) / self.span if math.isfinite(self.best) else 0.0

    def damage(self, scores: Tensor) -> Tensor:
        return (scores.float().to(self.calibration, non_blocking=True) - self.calibration[0]) / self.span

    def distance(self, scores: Tensor) -> Tensor:
        return self.damage(scores) - self.least

    def score(self, distance: Tensor) -> Tensor:
        return self.calibration[0] + (distance + self.least) * self.span
