"""NIQE, the natural image quality evaluator (Mittal, Soundararajan and Bovik 2013)."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.metrics.fitted.arrays import Arrays
from proxiqa.metrics.fitted.base import Examples
from proxiqa.metrics.fitted.scene_statistics import SceneModel, aggd, imresize, mscn, neighbour_products, rgb2gray

_BLOCK, _FEATURES = 96, 36
_SHARP = 0.75  # of the sharpest block's mean σ


def _beta(shape: Tensor, deviation: Tensor) -> Tensor:
    return deviation * (((1 / shape).lgamma() - (3 / shape).lgamma()) / 2).exp()


def block_features(luma: Tensor) -> tuple[Tensor, Tensor]:
    """B×36 features as in BRISQUE but with scales β for variances, and the B means of σ. Flat blocks are left out."""
    luma = luma[: len(luma) // _BLOCK * _BLOCK, : luma.shape[1] // _BLOCK * _BLOCK]
    found, sharpness = [], []
    for plane, side in ((luma, _BLOCK), (imresize(luma, (0.5, 0.5)), _BLOCK // 2)):
        blocks, sigma = (
            each.unfold(0, side, side).unfold(1, side, side).flatten(0, 1) for each in mscn(plane, "replicate")
        )
        sharpness.append(sigma.mean(dim=(1, 2)))
        shape, left, right = aggd(blocks)
        found += [shape, _beta(shape, (left + right) / 2)]
        for shape, mean, left, right in neighbour_products(blocks):
            found += [shape, mean, _beta(shape, left), _beta(shape, right)]
    features = torch.stack(found, dim=1)
    defined = features.isfinite().all(dim=1)
    return features[defined], sharpness[0][defined]


def _gaussian(rows: Tensor) -> Tensor:
    """The mean, then the flattened covariance, which is 0 for a single row."""
    centred = rows - rows.mean(dim=0)
    return torch.cat([rows.mean(dim=0), (centred.T @ centred).flatten() / max(len(rows) - 1, 1)])


class Niqe(SceneModel):
    """``d = √((ν₁ − ν₂)ᵀ·((Σ₁ + Σ₂) / 2)⁺·(ν₁ − ν₂))`` between two Gaussians of the features of 96×96 blocks.

    One is the picture's, and one that of the sharp blocks of pristine pictures, which in a study are its references.
    The opinion scores serve only to put d on their scale, by a line.
    """

    min_size, size = _BLOCK, _FEATURES * (1 + _FEATURES)

    def __init__(self) -> None:
        super().__init__()
        self.fitted = Arrays("pristine", "line")
        self.fitted.store(line=[-1, 1])

    def statistics(self, luma: Tensor) -> Tensor:
        return _gaussian(block_features(luma)[0])

    def fit_pristine(self, pictures: Iterable[Tensor]) -> None:
        found = (block_features(rgb2gray(picture[0])) for picture in pictures)
        if not (sharp := [rows[sharpness > _SHARP * sharpness.max()] for rows, sharpness in found if len(rows)]):
            raise ProxiqaError("the references are flat, so NIQE has no pristine blocks to learn from")
        self.fitted.store(pristine=_gaussian(torch.cat(sharp)))

    def fit(self, examples: Examples) -> None:
        self.fit_pristine(examples.references)
        distances = self._distances(torch.from_numpy(examples.features)).numpy()
        self.fitted.store(line=np.linalg.lstsq(np.vander(distances, 2), examples.targets, rcond=None)[0])

    def _distances(self, features: Tensor) -> Tensor:
        gap = (features - self.fitted["pristine"])[:, None, :_FEATURES]
        spread = (features + self.fitted["pristine"])[:, _FEATURES:].unflatten(1, (_FEATURES, _FEATURES)) / 2
        distances = (gap @ torch.linalg.pinv(spread.nan_to_num(), hermitian=True) @ gap.mT).flatten().relu().sqrt()
        return distances.where(features.isfinite().all(dim=1), math.nan)

    def predict(self, features: Tensor) -> Tensor:
        slope, intercept = self.fitted["line"]
        return slope * self._distances(features) + intercept

    def read_release(self, path: Path) -> None:
        """The authors' ``modelparameters.mat``. MATLAB files hold no code."""
        with needs_extra("reading a MATLAB file"):
            from scipy.io import loadmat

        with path.open("rb") as file:
            found = loadmat(file)
        self.fitted.store(pristine=np.concatenate([found["mu_prisparam"], found["cov_prisparam"]]).flatten())
