"""A model that was fitted to opinion scores, as a metric and as a file."""

import copy
import hashlib
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.io.tensor_files import Format
from proxiqa.metrics.base import Metric
from proxiqa.metrics.fitted.base import FeatureModel, QualityModel, QualityNetwork
from proxiqa.metrics.fitted.recipes import recipe
from proxiqa.metrics.fitted.vmaf import RefittedVmaf
from proxiqa.metrics.vmaf import VmafModel
from proxiqa.metrics.vmaf_features import RetrainedVmaf
from proxiqa.runtime.plugins import source_digest

FORMAT = Format("metric", 1)
MAX_WIDTH = 128


class LearnedMetric(Metric):
    """Scores are on the scale of the ratings: the model's 0 stands for ``worst`` and its 1 for ``best``."""

    def __init__(self, network: QualityModel, name: str, worst: float, best: float) -> None:
        super().__init__(name, None, best > worst, network.min_size)
        self.network = network.eval().requires_grad_(False)
        self.differentiable, self.needs_reference = network.differentiable, network.needs_reference
        self.ends = [worst, best]

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        if isinstance(self.network, QualityNetwork):
            self.network.to(reference.device)
        return self.rescale(self.network(reference, distorted))

    def rescale(self, scores: Tensor) -> Tensor:
        worst, best = self.ends
        return worst + (best - worst) * scores

    def refuse_nan(self, scores: Tensor) -> Tensor:
        if scores.isnan().any() and not self.needs_reference:
            raise ProxiqaError(f"{self.name} is undefined for a picture without detail; go by another metric")
        return super().refuse_nan(scores)

    def for_crops(self, size: int) -> Metric:
        variant = copy.copy(self)
        variant.network = self.network.for_crops(size)
        return variant

    def identity(self) -> str:
        weights = b"".join(tensor.cpu().numpy().tobytes() for tensor in self.network.state_dict().values())
        return f"{super().identity()} {source_digest(type(self.network))} {hashlib.sha256(weights).hexdigest()}"

    def libvmaf_model(self) -> dict[str, Any] | None:
        """Of a retrained VMAF. libvmaf passes over the key ``proxiqa``."""
        if not isinstance(self.network, RefittedVmaf):
            return None
        own = {"name": self.name, "higher_is_better": self.higher_is_better}
        return {**RetrainedVmaf(self.network.svr, *self.ends).model(), "proxiqa": own}

    def save(self, path: Path, network: str, training: dict[str, Any]) -> None:
        size = {"width": self.network.width} if isinstance(self.network, QualityNetwork) else {}
        fields = {"network": network, **size, "name": self.name, "ends": self.ends}
        FORMAT.write(path, self.network.state_dict(), **fields, training=training)

    @classmethod
    def load(cls, path: Path) -> "LearnedMetric":
        with FORMAT.open(path) as fields:
            kind, _ = recipe(fields["network"])
            stepwise = issubclass(kind, QualityNetwork)
            if stepwise and not 0 < fields["width"] <= MAX_WIDTH:
                raise ValueError(f"its width is not from 1 to {MAX_WIDTH}")
            network = kind(fields["width"]) if stepwise else kind()
            network.load_state_dict(safetensors.torch.load_file(path))
            if isinstance(network, FeatureModel):
                _check_shapes(network)
            return cls(network, fields["name"], *map(float, fields["ends"]))


def _check_shapes(model: FeatureModel) -> None:
    """The file decides the sizes of its arrays, so only a trial shows that they fit each other."""
    try:
        model.predict(torch.zeros(2, model.size, dtype=torch.float64)).view(2)
    except (IndexError, RuntimeError) as error:
        raise ValueError("its arrays do not fit each other") from error


def load_fitted(path: Path) -> Metric:
    """A retrained VMAF is left to libvmaf, which also takes clips and planes."""
    metric = LearnedMetric.load(path)
    model = metric.libvmaf_model()
    return VmafModel(model, metric.name) if model else metric
