"""BLIINDS-II, the blind image integrity notator using DCT statistics (Saad, Bovik and Charrier 2012)."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.metrics.filters import gaussian
from proxiqa.metrics.fitted.arrays import Arrays
from proxiqa.metrics.fitted.base import Examples
from proxiqa.metrics.fitted.scene_statistics import SceneModel, blur, shape_grid

_SIDE, _STRIDE, _ROWS_AT_ONCE = 5, 3, 32
_SAMPLES = np.arange(_SIDE)
_DCT = np.sqrt((2 - (_SAMPLES[:, None] == 0)) / _SIDE) * np.cos(np.outer(_SAMPLES, _SAMPLES + 0.5) * np.pi / _SIDE)
_AC = torch.from_numpy(np.kron(_DCT, _DCT)[1:])
_U, _V = np.divmod(np.arange(1, _SIDE**2), _SIDE)  # each AC coefficient's row and column
_BANDS = _U + _V <= 2, (_U + _V > 2) & (_U + _V < 6), _U + _V >= 6
_WEDGES = _V >= 2 * _U, (_V < 2 * _U) & (_U < 2 * _V), _U >= 2 * _V
_OFF_THE_GRID = 11


def _variation(magnitudes: Tensor) -> Tensor:
    return magnitudes.std(dim=0) / (magnitudes.mean(dim=0) + 1e-7)


def _block_features(blocks: Tensor) -> Tensor:
    """4×B for rows×columns×5×5 blocks."""
    ac = _AC @ blocks.flatten(2).flatten(0, 1).T
    shapes, ratios = shape_grid(30)
    place = torch.bucketize(-ac.var(dim=0) / ((ac - ac.mean(dim=0)).abs().mean(dim=0) ** 2 + 1e-7), -ratios, right=True)
    shape = F.pad(shapes[:-1], (1, 1), value=_OFF_THE_GRID)[place]
    low, middle, high = (ac[band].var(dim=0) for band in _BANDS)
    below = (low + middle) / 2
    # The last denominator has the high band in the authors' program.
    energy = ((high - below).abs() / (high + below + 1e-8) + (middle - low).abs() / (high + low + 1e-8)) / 2
    orientation = torch.stack([_variation(ac[wedge].abs()) for wedge in _WEDGES]).var(dim=0)
    return torch.stack([_variation(ac.abs()), shape, energy, orientation])


class Bliinds2(SceneModel):
    """A linear regression, which is the mode of the paper's joint model, on 8 features at each of three scales.

    A 5×5 DCT at a stride of 3 gives four values a block: σ/μ of the AC magnitudes, the shape of a generalised
    Gaussian, the ratios of three bands' energies, and the variance of σ/μ over three orientations. Each is pooled by
    its mean, and by the mean of its highest tenth or, for the shape, its lowest.
    """

    min_size, size = 32, 24

    def __init__(self) -> None:
        super().__init__()
        self.fitted = Arrays("weights")

    def statistics(self, luma: Tensor) -> Tensor:
        found = []
        for scale in range(3):
            if scale:
                luma = blur(luma[None, None], gaussian(3, 0.5), "constant")[0, 0, 1::2, 1::2]
            below, right = (1 + -length % _STRIDE for length in luma.shape)
            blocks = F.pad(luma, (1, right, 1, below)).unfold(0, _SIDE, _STRIDE).unfold(1, _SIDE, _STRIDE)
            features = torch.cat([_block_features(rows) for rows in blocks.split(_ROWS_AT_ONCE)], dim=1)
            for values, highest in zip(features, (True, False, True, True)):
                found += [values.mean(), values.topk(math.ceil(len(values) / 10), largest=highest).values.mean()]
        return torch.stack(found)

    def fit(self, examples: Examples) -> None:
        inputs = np.column_stack([examples.features, np.ones(len(examples.features))])
        self.fitted.store(weights=np.linalg.lstsq(inputs, examples.targets, rcond=None)[0])

    def predict(self, features: Tensor) -> Tensor:
        return F.pad(features, (0, 1), value=1) @ self.fitted["weights"]
