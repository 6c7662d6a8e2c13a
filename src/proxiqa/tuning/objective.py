"""The blend of losses whose gradient tunes a picture's file."""

import math
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
import torch
from torch import Tensor

from proxiqa.io.images import to_tensor
from proxiqa.runtime.devices import full_precision
from proxiqa.tuning.losses import Loss, Tile

_TILE_SIDE = 640  # a metric's backward pass takes up to a kilobyte a pixel


def tiles(height: int, width: int) -> list[Tile]:
    side = max(height, width) if height * width <= _TILE_SIDE**2 else _TILE_SIDE
    cuts = (np.linspace(0, length, math.ceil(length / side) + 1).astype(int) for length in (height, width))
    rows, columns = ([slice(*ends) for ends in pairwise(each.tolist())] for each in cuts)
    return list(product(rows, columns))


class Objective:
    """``Σ share·loss / ⟨∇loss, e⟩``, for the error e of the first file that it sees.

    The divisor is what a loss gains when that whole error shrinks by a small part. So the shares mean the same for
    metrics of any scale, and the objective falls by 0.01 for 1 % less error. A large picture is the mean of its tiles.
    """

    def __init__(self, reference: np.ndarray, terms: Sequence[tuple[float, Loss]], device: str = "cpu") -> None:
        self._reference, self._terms, self._device = reference, terms, torch.device(device)
        self._factors: dict[Loss, float] = {}

    def gradient(self, decoded: np.ndarray) -> Tensor:
        """3×H×W on the CPU, for RGB in 8-bit levels."""
        total = torch.zeros(3, *decoded.shape[:2])
        for share, loss in self._terms:
            loss.learn(self._reference, decoded)
            gradient, slope = self._gradient_of(loss, decoded)
            # A loss that prefers the error to none, as a blind one may, is left out.
            total.add_(gradient, alpha=self._factors.setdefault(loss, share / slope if slope > 0 else 0) / 255)
        return total

    def _gradient_of(self, loss: Loss, decoded: np.ndarray) -> tuple[Tensor, float]:
        gradient, slope = torch.empty(3, *decoded.shape[:2]), 0.0
        for tile in tiles(*decoded.shape[:2]):
            reference, distorted = (
                to_tensor(each[tile]).to(self._device).contiguous() for each in (self._reference, decoded)
            )
            with torch.enable_grad(), full_precision(self._device):
                value = loss(reference, distorted.requires_grad_(), tile) * (distorted.numel() / decoded.size)
                part = torch.autograd.grad(value, distorted)[0].nan_to_num(0.0, 0.0, 0.0)
            slope += (part * (distorted.detach() - reference)).sum().item()
            gradient[:, *tile] = part[0].cpu()
        return gradient, slope
