"""BRISQUE and NIQE by name: with the models that come with proxiqa, or with their authors' files."""

from pathlib import Path

import torch

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.metrics.fitted.brisque import Brisque
from proxiqa.metrics.fitted.niqe import Niqe
from proxiqa.metrics.learned import LearnedMetric

_SHIPPED = Path(__file__).parent / "fitted" / "weights"


class NoReference(LearnedMetric):
    """``name`` is ``brisque`` or ``niqe``, and ``weights`` a model from the authors' release. Lower is better."""

    def __init__(self, name: str, weights: str | None = None, share: float = 0.6) -> None:
        if name not in ("brisque", "niqe"):
            raise ProxiqaError(f"the name must be brisque or niqe, not {name!r}")
        model, worst = (Brisque(), 100) if name == "brisque" else (Niqe(), 1)
        if weights is None:
            model.load_state_dict(LearnedMetric.load(_SHIPPED / f"{name}.safetensors").network.state_dict())
        else:
            try:
                model.read_release(Path(weights).expanduser())
                model.predict(torch.zeros(1, model.size, dtype=torch.float64))
            except ProxiqaError:
                raise
            except Exception as error:  # damage shows as many types
                raise ProxiqaError(f"cannot read {weights} as the authors' {name}: {first_line(error)}") from error
        super().__init__(model, name, worst, 0)
        self.share = share
        self._source = "proxiqa's own model" if weights is None else Path(weights).name

    @property
    def conditions(self) -> str:
        return f"grey, 8 bits, by {self._source}"
