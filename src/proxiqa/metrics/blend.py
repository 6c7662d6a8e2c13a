"""A weighted mean of metrics, which is harder to game than any one of them."""

import copy
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.io.images import to_pixels
from proxiqa.metrics.base import Metric
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.planar import Colour
from proxiqa.metrics.selection import load_metrics, score_pixels


class Blend(Metric):
    """``Σ wᵢ·Mᵢ / Σ wᵢ``, each metric on its own scale. ``weights`` maps names or files to wᵢ; all must run one way."""

    def __init__(
        self,
        weights: Mapping[str, float] | Mapping[Path, float],
        name: str = "blend",
        share: float = 0.6,
        colour: Colour = None,
    ) -> None:
        values = list(weights.values()) if isinstance(weights, Mapping) else []
        if not values or not all(isinstance(value, int | float) and 0 < value < math.inf for value in values):
            raise ProxiqaError(f"the weights of {name} must map metrics to numbers above 0, not {weights}")
        self.parts = tuple(load_metrics(weights, colour))
        self.weights = [value / sum(values) for value in values]
        if len({part.higher_is_better for part in self.parts}) > 1:
            raise ProxiqaError(f"{name} mixes metrics where higher is better with metrics where lower is")
        super().__init__(name, None, self.parts[0].higher_is_better, share=share)
        self._take(self.parts)
        self.given = self.given.but(colour)
        self.differentiable = all(part.differentiable for part in self.parts)
        self.needs_reference = any(part.needs_reference for part in self.parts)

    def _take(self, parts: Iterable[Metric]) -> Self:
        self.parts = tuple(parts)
        self.low, self.high = (
            sum(weight * getattr(part, end) for weight, part in zip(self.weights, self.parts))
            for end in ("low", "high")
        )
        self.min_size = max(part.min_size for part in self.parts)
        return self

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self.score_frames(Frames(to_pixels(reference)), Frames(to_pixels(distorted)))

    def score_frames(self, reference: Frames, distorted: Frames) -> Tensor:
        scores = score_pixels(self.parts, reference, distorted, gaps=True)
        return self._mean([torch.tensor(each, dtype=torch.float64) for each in scores.values()])

    def differentiable_score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self._mean([part.differentiable_score(reference, distorted) for part in self.parts])

    def _mean(self, scores: list[Tensor]) -> Tensor:
        return torch.stack([weight * each for weight, each in zip(self.weights, scores)]).sum(dim=0)

    def check_size(self, width: int, height: int) -> None:
        for part in self.parts:
            part.check_size(width, height)

    def check_available(self) -> None:
        for part in self.parts:
            part.check_available()

    def blind(self, reference: Tensor) -> Tensor:
        return torch.stack([part.blind(reference) for part in self.parts]).all(dim=0)

    def for_crops(self, size: int) -> Metric:
        return copy.copy(self)._take(part.for_crops(size) for part in self.parts)

    def unclipped(self) -> Metric:
        return copy.copy(self)._take(part.unclipped() for part in self.parts)

    def in_colour(self, **colour: Any) -> Self:
        return super().in_colour(**colour)._take(part.in_colour(**colour) for part in self.parts)

    @property
    def conditions(self) -> str:
        return " + ".join(f"{part.name} ({part.conditions})" for part in self.parts)

    def identity(self) -> str:
        return " ".join([super().identity(), *(part.identity() for part in self.parts)])
