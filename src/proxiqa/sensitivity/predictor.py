"""A fitted model of perceived difference, as plain arrays, and its file. Using one needs no scikit-learn."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from scipy import special
from scipy.spatial.distance import cdist

from proxiqa.io.tensor_files import Format
from proxiqa.sensitivity.backbones import Backbone

FORMAT = Format("sensitivity", 1)
#: Each model, and how many SVRs it has.
KINDS = {"raw": 1, "lin": 1, "exp": 2}

_LEAST_ERROR = 1e-3


class Svr(NamedTuple):
    """``Σ weight·exp(−gamma·|x − vector|²) + bias``."""

    vectors: np.ndarray
    weights: np.ndarray
    bias: np.ndarray
    gamma: np.ndarray

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return np.exp(-self.gamma * cdist(inputs, self.vectors, "sqeuclidean")) @ self.weights + self.bias


class Projection(NamedTuple):
    """The PCAs of the mean and of the variance, as one affine map of the flattened features."""

    centre: np.ndarray
    axes: np.ndarray

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return (features.reshape(len(features), -1) - self.centre) @ self.axes


def curve(slope: np.ndarray, bend: np.ndarray, error: np.ndarray) -> np.ndarray:
    """``A·(exp(B·MSE) − 1)`` with ``slope`` = A·B and ``bend`` = B, which stays smooth where B passes 0."""
    return slope * error * special.exprel(np.minimum(bend * error, 30))


def raw_inputs(components: np.ndarray, error: np.ndarray) -> np.ndarray:
    return np.column_stack([components, np.log(np.maximum(error, _LEAST_ERROR))])


@dataclass(frozen=True)
class Predictor:
    kind: str
    projection: Projection
    svrs: list[Svr]
    #: The median MSE of the training curves. The formulas take MSE in this unit.
    typical_error: float

    def __call__(self, features: np.ndarray, mse: np.ndarray) -> np.ndarray:
        components, error = self.projection(features), mse / self.typical_error
        if self.kind == "raw":
            return self.svrs[0](raw_inputs(components, error))
        # The SVRs give the logarithm of the slope and the inverse hyperbolic sine of the bend, which have even spreads.
        bend = np.sinh(self.svrs[1](components)) if self.kind == "exp" else np.zeros(1)
        return curve(np.exp(self.svrs[0](components)), bend, error)


def save_predictor(path: Path, predictor: Predictor, backbone: Backbone, fitting: dict[str, Any]) -> None:
    """With the backbone's weights, so that the file needs nothing else."""
    arrays = {f"projection.{name}": array for name, array in predictor.projection._asdict().items()}
    for number, svr in enumerate(predictor.svrs):
        arrays.update({f"svr{number}.{name}": array for name, array in svr._asdict().items()})
    tensors = {
        **{name: torch.tensor(np.array(array)) for name, array in arrays.items()},
        **backbone.state_dict(prefix="backbone."),
    }
    FORMAT.write(
        path,
        tensors,
        kind=predictor.kind,
        backbone=backbone.name,
        typical_error=predictor.typical_error,
        fitting=fitting,
    )


def load_predictor(path: Path) -> tuple[Predictor, Backbone]:
    with FORMAT.open(path) as fields:
        tensors = safetensors.torch.load_file(path)
        backbone = Backbone(fields["backbone"])
        backbone.load_state_dict({name: tensors[f"backbone.{name}"] for name in backbone.state_dict()}, assign=True)
        projection = Projection._make(tensors[f"projection.{name}"].numpy() for name in Projection._fields)
        svrs = [
            Svr._make(tensors[f"svr{number}.{name}"].numpy() for name in Svr._fields)
            for number in range(KINDS[fields["kind"]])
        ]
        return Predictor(fields["kind"], projection, svrs, float(fields["typical_error"])), backbone
