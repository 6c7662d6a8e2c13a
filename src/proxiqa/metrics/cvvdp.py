"""ColorVideoVDP (Mantiuk, Hanji, Ashraf, Asano and Chapiro 2024), from its own package, which is an optional extra."""

import math
import threading
from importlib.metadata import version

import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError, first_line, needs_extra
from proxiqa.metrics.base import Metric

_LOCK = threading.Lock()  # the model keeps the pyramid of the last size that it saw


class Cvvdp(Metric):
    """Quality in just-objectionable differences, 10 for an identical pair, as seen on the package's ``display``."""

    differentiable = True
    unit = "JOD"

    def __init__(self, display: str = "standard_fhd", share: float = 0.6) -> None:
        super().__init__("cvvdp", (-math.inf, 10), min_size=16, share=share)
        with needs_extra("cvvdp"):
            import pycvvdp
        self.settings = f"{display} {version('cvvdp')}"
        try:
            self._model = pycvvdp.cvvdp(display_name=display, quiet=True, device=torch.device("cpu"))
        except Exception as error:
            raise ProxiqaError(f"cvvdp cannot use the display {display}: {first_line(error)}") from error

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        with _LOCK:
            scores, _ = self._model.predict(distorted.cpu(), reference.cpu(), dim_order="BCHW")
        return scores.flatten().to(reference.device)
