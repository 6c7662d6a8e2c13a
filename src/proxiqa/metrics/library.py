"""Metrics from pyiqa (PieAPP and many more), which is an optional extra."""

import contextlib
import sys
from importlib.metadata import version
from typing import Any

from torch import Tensor

from proxiqa.errors import ProxiqaError, first_line, needs_extra
from proxiqa.metrics.base import Metric


class Pyiqa(Metric):
    """The metric that pyiqa calls ``name``, built with ``options``. A no-reference metric ignores the reference."""

    def __init__(self, name: str, min_size: int = 64, share: float = 0.6, device: str = "cpu", **options: Any) -> None:
        with needs_extra(name):
            import pyiqa
        try:
            with contextlib.redirect_stdout(sys.stderr):  # it reports its downloads on standard output
                self._network = pyiqa.create_metric(name, device=device, **options)
        except Exception as error:
            raise ProxiqaError(
                f"pyiqa cannot load {name}, whose weights it downloads on first use: {first_line(error)}"
            ) from error
        super().__init__(name, None, not self._network.lower_better, min_size, share)
        self.needs_reference = self._network.metric_mode == "FR"
        self.settings = f"{options} {version('pyiqa')}"

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        images = (distorted, reference) if self.needs_reference else (distorted,)
        return self._network(*(each.contiguous() for each in images))
