"""What the models on VGG16 share, which see a picture at a fixed size."""

import copy
from typing import Self

from torch import Tensor

from proxiqa.metrics.fitted.base import FeatureModel

_PICTURE_SIDE = 512


class ResizingModel(FeatureModel):
    min_size = 32
    #: For crops, the side of the pictures that they stand for.
    _picture_side = 0

    def size_for(self, images: Tensor, whole: list[int], side: int) -> list[int]:
        """``whole`` for a picture. A crop shrinks as the picture around it would, to a side of ``side``."""
        if not self._picture_side:
            return whole
        return [max(round(length * side / self._picture_side), self.min_size) for length in images.shape[2:]]

    def for_crops(self, size: int) -> Self:
        variant = copy.copy(self)
        variant._picture_side = max(size, _PICTURE_SIDE)
        return variant
