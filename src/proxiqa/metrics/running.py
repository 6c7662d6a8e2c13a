"""Any metric as a torchmetrics ``Metric``."""

from typing import Any

import torchmetrics

from proxiqa.metrics.forms import Images
from proxiqa.metrics.selection import MetricLike, load_metric


class MeanScore(torchmetrics.MeanMetric):
    """The mean of a metric over every image or clip seen, on all ranks: ``MeanScore("vmaf")(reference, distorted)``.

    The reference comes first, as everywhere in proxiqa; torchmetrics' own metrics take it second.
    """

    is_differentiable = False  # type: ignore[assignment]

    def __init__(self, metric: MetricLike, **options: Any) -> None:
        super().__init__(**options)
        self.metric = load_metric(metric)
        self.__dict__["higher_is_better"] = self.metric.higher_is_better  # torchmetrics refuses a plain assignment

    def update(self, reference: Images, distorted: Images) -> None:  # type: ignore[override]
        super().update(self.metric(reference, distorted).to(self.mean_value))
