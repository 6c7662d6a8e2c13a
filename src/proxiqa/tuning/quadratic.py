"""A quadratic model of the objective, for an encoder that can only minimise weighted squared error."""

import torch
from torch import Tensor

_ROUNDING = 0.05  # the squared error of 8-bit pixels, which keeps an exact block from dividing by zero
_LEAST_OF_FREQUENCY, _LEAST_OF_BLOCK = 0.3, 0.5  # of the estimate from magnitudes, which is never negative
_TINY = 1e-15


class Curvature:
    """The weights w of ``Σ w·e²`` over a plane's DCT coefficients: a factor for a block times one for a frequency.

    They are fitted by regressing the gradient g = 2·w·e on the error e, over all the files that were observed.
    """

    def __init__(self) -> None:
        self.of_block = self.of_frequency = torch.ones(1)
        self._by_block = self._by_frequency = torch.zeros(())

    def observe(self, error: Tensor, gradient: Tensor) -> None:
        """Each is blocks × 64."""
        cross, energy, power = gradient * error / 2, error.square() + _ROUNDING, (gradient / 2).square()
        self._by_frequency = self._by_frequency + torch.stack([each.sum(dim=0) for each in (cross, energy, power)])
        weights = self.of_frequency = _regressed(self._by_frequency, _LEAST_OF_FREQUENCY)
        self._by_block = self._by_block + torch.stack([cross.sum(dim=1), energy @ weights, power @ (1 / weights)])
        self.of_block = _regressed(self._by_block, _LEAST_OF_BLOCK, rescaled=True)

    def weights(self) -> Tensor:
        return self.of_block.outer(self.of_frequency)


def _regressed(sums: Tensor, least: float, rescaled: bool = False) -> Tensor:
    """``Σge / Σe²``, but at least a part of ``√(Σg² / Σe²)``, which may first be ``rescaled`` to the same total."""
    cross, energy, power = sums
    magnitude = (power / energy).sqrt()
    if rescaled:
        magnitude *= cross.sum().clamp(min=0) / (magnitude @ energy + _TINY)
    return (cross / energy).maximum(least * magnitude) + _TINY
