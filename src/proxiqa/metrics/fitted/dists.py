"""DISTS (Ding, Ma, Wang and Simoncelli 2020) with its weights α and β fitted anew."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.metrics.fitted.arrays import Arrays
from proxiqa.metrics.fitted.base import Examples
from proxiqa.metrics.fitted.resized import ResizingModel
from proxiqa.metrics.vgg import Dists

_SIDE, _FOLDS, _STEPS, _LR = 256, 4, 300, 0.02


class RefittedDists(ResizingModel):
    """``q − Σ (α_c·(1 − l_c) + β_c·(1 − s_c))``, on pictures that are shrunk to a short side of 256 as its authors do.

    α and β start as the published ones, scaled to the scores, and stay positive. Adam lowers the absolute error for as
    many steps as a cross-validation by reference finds best. The paper's second term, on textures, is left out.
    """

    size, differentiable = 2950, True

    def __init__(self) -> None:
        super().__init__()
        self._dists = Dists()
        self.fitted = Arrays("weights", "top")

    def features(self, reference: Tensor, distorted: Tensor) -> Tensor:
        scale = min(_SIDE / min(reference.shape[2:]), 1)
        size = self.size_for(reference, [round(scale * length) for length in reference.shape[2:]], _SIDE)
        shrunk = (F.interpolate(each, size, mode="bilinear", antialias=True) for each in (reference, distorted))
        return self._dists.terms(*shrunk)

    @torch.enable_grad()
    def fit(self, examples: Examples) -> None:
        features, targets = torch.tensor(examples.features).float(), torch.tensor(examples.targets).float()[:, None]
        start = self._dists.weights.clamp(min=1e-7)
        distances = features @ start
        scale = targets.std() / distances.std().clamp(min=1e-6)
        # A column for each fold that is left out, and a last one that learns from everything.
        held_out = torch.from_numpy(examples.groups[:, None] % _FOLDS == np.arange(_FOLDS + 1))
        logarithms = (scale * start).log()[:, None].repeat(1, _FOLDS + 1).requires_grad_()
        tops = (targets.mean() + scale * distances.mean()).repeat(_FOLDS + 1).requires_grad_()
        optimizer, least = torch.optim.Adam([logarithms, tops], _LR), torch.inf
        for _ in range(_STEPS):
            errors = (tops - features @ logarithms.exp() - targets).abs()
            if (error := errors[held_out].mean().item()) < least:
                least = error
                self.fitted.store(weights=logarithms[:, -1].detach().exp(), top=tops[-1:].detach())
            optimizer.zero_grad()
            errors[~held_out].sum().backward()
            optimizer.step()

    def predict(self, features: Tensor) -> Tensor:
        return self.fitted["top"] - features @ self.fitted["weights"]
