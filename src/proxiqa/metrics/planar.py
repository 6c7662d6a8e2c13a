"""Metrics of luma and chroma, whose scores depend on how those are made from RGB."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor

from proxiqa.io.ycbcr import Convention
from proxiqa.metrics.base import Metric
from proxiqa.metrics.colour import Planes
from proxiqa.metrics.frames import Frames

#: Any of ``matrix``, ``range`` and ``depth``.
Colour = Mapping[str, Any] | None


class YcbcrMetric(Metric):
    """``convention`` is that of the metric's authors, and ``colour`` changes it. A YUV file keeps its own."""

    convention = Convention()

    def __init__(self, *metric: Any, colour: Colour = None, **options: Any) -> None:
        super().__init__(*metric, **options)
        self.convention, self.given = self.convention.but(colour), self.given.but(colour)

    def in_colour(self, **colour: Any) -> Self:
        variant = super().in_colour(**colour)
        variant.convention = self.convention.but(colour)
        return variant

    @property
    def conditions(self) -> str:
        return str(self.convention)


class PlaneMetric(YcbcrMetric):
    """One that is computed here, from tensors."""

    differentiable = True

    @abstractmethod
    def score_planes(self, reference: Planes, distorted: Planes) -> Tensor: ...

    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        return self.score_planes(Planes.of_rgb(reference, self.convention), Planes.of_rgb(distorted, self.convention))

    def score_frames(self, reference: Frames, distorted: Frames) -> Tensor:
        return self.score_planes(reference.planes(self.convention), distorted.planes(self.convention))
