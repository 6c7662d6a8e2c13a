"""The scale on which a proxy learns any metric, whatever its unit and direction."""

import math

import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError
from proxiqa.metrics.base import Metric
from proxiqa.metrics.forms import STILLS, Form
from proxiqa.metrics.psnr import Mse, mse
from proxiqa.proxies.distortions import jpeg
from proxiqa.runtime.descent import concatenate_ranks
from proxiqa.runtime.devices import send

GOOD_JPEG, POOR_JPEG = 75, 10
#: The pictures after which the unit is fixed. That of single crops differs twelvefold.
ENOUGH_PICTURES = 128
_LEAST_GAP = 0.01  # in 8-bit MSE; JPEG does nothing to a black picture
_CONVINCING = 8  # pictures; on fewer, a sound metric may rank the two JPEGs wrongly by chance


class Scale(nn.Module):
    """For a score M, with the mean scores of the references' good and poor JPEGs::

    damage   = (M − good) / (poor − good)
    distance = damage − the damage of the best score
    """

    #: The scores of the good and the poor JPEG, and the difference of their MSEs.
    calibration: Tensor

    def __init__(self, metric: Metric) -> None:
        super().__init__()
        self.metric = metric
        self.register_buffer("calibration", torch.tensor([0.0, 1.0, 1.0]))
        #: Whether ``calibration`` has been measured at all. A squared error is its own scale.
        self.known = isinstance(metric, Mse)
        #: How many pictures it is the mean of, or ``ENOUGH_PICTURES`` once it is fixed.
        self.pictures = ENOUGH_PICTURES if self.known else 0
        self._wrongly_ranked = 0
        self._variants: dict[int, Metric] = {}

    def metric_for(self, images: Tensor) -> Metric:
        """The metric's variant for crops of this size."""
        side = min(images.shape[2:])
        if side not in self._variants:
            self._variants[side] = self.metric.for_crops(side)
        return self._variants[side]

    @property
    def fixed(self) -> bool:
        return self.pictures >= ENOUGH_PICTURES

    def measure(self, images: Tensor, form: Form = STILLS) -> bool:
        """Take the scale from these images alone, unless they are too few or too flat to tell."""
        return self._adopt(self._jpeg_scores(images, form), weight_so_far=0) > 0

    def refine(self, images: Tensor, form: Form = STILLS) -> None:
        """Take every rank's images into the running mean."""
        rows = self._jpeg_scores(images, form)
        self.pictures += self._adopt(concatenate_ranks(rows, self.calibration.device), self.pictures)

    def _jpeg_scores(self, images: Tensor, form: Form) -> Tensor:
        """N×3 doubles on the CPU, as in ``calibration``. The last is NaN for an image that can tell nothing."""
        metric, good, poor = self.metric_for(images), jpeg(images, GOOD_JPEG), jpeg(images, POOR_JPEG)
        scores = metric.label(images.repeat(2, 1, 1, 1), torch.cat([good, poor]), form).view(2, -1)
        gaps = (mse(images, poor) - mse(images, good)).cpu()
        telling = (gaps > _LEAST_GAP) & ~metric.blind(images).cpu()
        return torch.stack([*scores, gaps.where(telling, math.nan)], dim=1)

    def _adopt(self, rows: Tensor, weight_so_far: int) -> int:
        """Average the rows into ``calibration``, if the good JPEG then wins. Returns how many were taken."""
        usable = rows[rows.isfinite().all(dim=1)]
        total = usable.sum(dim=0) + weight_so_far * self.calibration.cpu()
        good, poor, gap = (total / (len(usable) + weight_so_far)).tolist()
        if good > poor if self.metric.higher_is_better else good < poor:
            self.calibration.copy_(torch.tensor([good, poor, gap]))
            self.known = True
            return len(usable)
        self._wrongly_ranked += int(rows[:, 2].isfinite().sum())
        if self._wrongly_ranked >= _CONVINCING:
            raise ProxiqaError(
                f"{self.metric.name} gives good JPEGs of the training images {good:.5g} and poor ones "
                f"{poor:.5g}; check that it works, its higher_is_better, and that the images are photos"
            )
        return 0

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
        return (self.metric.best - self.calibration[0]) / self.span if math.isfinite(self.metric.best) else 0.0

    def damage(self, scores: Tensor) -> Tensor:
        return (send(scores.float(), self.calibration.device) - self.calibration[0]) / self.span

    def distance(self, scores: Tensor) -> Tensor:
        return self.damage(scores) - self.least

    def score(self, damage: Tensor) -> Tensor:
        return self.calibration[0] + damage * self.span
