"""JPEG's orthonormal 8×8 DCT, with a block as a row of 64 coefficients in zigzag order."""

import math

import torch
from torch import Tensor

from proxiqa.tuning.planes import padded

#: The place in a block's raster of each coefficient.
ZIGZAG = torch.tensor(
    sorted(range(64), key=lambda at: (at // 8 + at % 8, at // 8 if (at // 8 + at % 8) % 2 else at % 8))
)
_COSINES = (torch.arange(8)[:, None] * (torch.arange(8) + 0.5) * math.pi / 8).cos()
_COSINES /= _COSINES.norm(dim=1, keepdim=True)
_BASIS = torch.kron(_COSINES, _COSINES)[ZIGZAG]


def block_counts(plane: Tensor) -> tuple[int, int]:
    return -(-plane.shape[0] // 8), -(-plane.shape[1] // 8)


def dct(plane: Tensor, padding: str = "replicate") -> Tensor:
    rows, columns = block_counts(plane)
    return padded(plane, 8, padding).reshape(rows, 8, columns, 8).transpose(1, 2).reshape(-1, 64) @ _BASIS.T


def inverse_dct(blocks: Tensor, like: Tensor) -> Tensor:
    rows, columns = block_counts(like)
    plane = (blocks @ _BASIS).view(rows, columns, 8, 8).transpose(1, 2).reshape(8 * rows, 8 * columns)
    return plane[: like.shape[0], : like.shape[1]]


def in_raster(blocks: Tensor) -> Tensor:
    """…×64 as …×8×8."""
    return blocks[..., ZIGZAG.argsort()].unflatten(-1, (8, 8))
