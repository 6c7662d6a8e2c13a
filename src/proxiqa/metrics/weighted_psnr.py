"""WPSNR and XPSNR of luma."""

import math

from torch import Tensor

from proxiqa.metrics.base import Metric
from proxiqa.metrics.block_weights import RULES
from proxiqa.metrics.colour import luma


class WeightedPsnr(Metric):
    """``10·log10(W·H·255² / Σ weight·SSE)`` over blocks, with the weights of the rule ``name``."""

    differentiable = True

    def __init__(self, name: str, share: float = 0.6) -> None:
        super().__init__(name, (-math.inf, math.inf), share=share)
        self._rule = RULES[name]

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        reference, distorted = luma(reference), luma(distorted)
        weights = self._rule(reference).of_pixels(*reference.shape[2:])
        return 10 * (255**2 / (weights * (distorted - reference).square()).mean(dim=(1, 2, 3))).log10()
