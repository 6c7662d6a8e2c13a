"""The two kinds of model that learn from opinion scores. Each gives about 0 for the worst and 1 for the best."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn


class QualityModel(nn.Module, ABC):
    min_size: int
    needs_reference = True
    differentiable = True
    #: The modules that fitting it imports, and scoring does not.
    libraries: tuple[str, ...] = ()

    def for_crops(self, size: int) -> Self:
        """The variant that labels square training crops."""
        return self


class QualityNetwork(QualityModel):
    """One that is trained on crops by gradient descent. ``width`` is the channel count of its first layer."""

    #: The most inputs of a layer for which SOAP, which keeps a square matrix of them, is worth its time.
    widest_for_soap = math.inf

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width

    @abstractmethod
    def loss(self, reference: Tensor, distorted: Tensor, target: Tensor, progress: float) -> Tensor:
        """``progress`` is the part of the steps that is done."""

    def _initialise(self) -> None:
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer.bias is not None:
                nn.init.kaiming_normal_(layer.weight)
                nn.init.zeros_(layer.bias)


class Examples(NamedTuple):
    """N stimuli to fit to."""

    features: np.ndarray
    #: From 0 for the worst to 1 for the best.
    targets: np.ndarray
    #: The number of each one's reference, from 0 and without gaps.
    groups: np.ndarray
    codecs: np.ndarray
    #: Each reference once, as 1×3×H×W. They are read only if they are asked for.
    references: Iterable[Tensor] = ()


class FeatureModel(QualityModel):
    """A regression on fixed features, which are therefore computed once for all folds."""

    differentiable = False
    #: F, the count of features.
    size: int

    @abstractmethod
    def features(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """N×F for two N×3×H×W batches, with NaN where a picture lacks the detail to define them."""

    @abstractmethod
    def fit(self, examples: Examples) -> None: ...

    @abstractmethod
    def predict(self, features: Tensor) -> Tensor:
        """N scores for N×F doubles on the CPU."""

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self.predict(self.features(reference, distorted).to("cpu", torch.float64)).to(distorted)
