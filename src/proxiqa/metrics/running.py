"""Any metric as a torchmetrics ``Metric``."""

from typing import Any

import torch
import torchmetrics
from torch import Tensor

from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import load_metric


class MeanScore(torchmetrics.Metric):
    """The mean of a metric over every image seen, on all ranks: ``MeanScore("vmaf")(reference, distorted)``.

    The reference comes first, as everywhere in proxiqa; torchmetrics' own metrics take it second.
    """

    is_differentiable = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, metric: str | Metric, **options: Any) -> None:
        super().__init__(**options)
        self.metric = load_metric(metric) if isinstance(metric, str) else metric
        self.__dict__["higher_is_better"] = self.metric.higher_is_better  # torchmetrics refuses a plain assignment
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, reference: Tensor, distorted: Tensor) -> None:
        self.total = self.total + self.metric(reference, distorted).sum().to(self.total)
        self.count = self.count + len(reference)

    def compute(self) -> Tensor:
        return self.total / self.count
