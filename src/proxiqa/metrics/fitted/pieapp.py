"""PieAPP, perceptual image-error assessment through pairwise preference (Prashnani, Cai, Mostofi and Sen 2018)."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.metrics.fitted.base import QualityNetwork
from proxiqa.metrics.fitted.patches import each_patch, patches, side_by_side, weighted_mean

_CHANNELS = (1, 1, 1, 2, 2, 2, 4, 4, 4, 8, 8)  # in widths
_ALL, _LAST = 1888, 32  # the values in the joined maps and in the last one, for a width of 1
_TRAINING_PATCHES = 36
_LOGITS = 4  # across the scale: the best stimulus is preferred to the worst 98 times in 100


class PieApp(QualityNetwork):
    """``1 − Σ w·e / Σ w`` over 64×64 patches, from eleven convolutions with a max pool after every second.

    The error e is a perceptron of the difference of the pictures' maps after convolutions 3, 5, 7, 9 and 11, and the
    weight w one of the last alone. The paper's loss is the squared error of Bradley–Terry's ``P = σ(s_A − s_B)``. Here
    mean scores imply P for each pair of a batch, and their own squared error is added, which fixes the scale's origin.
    """

    min_size, widest_for_soap = 64, 512

    def __init__(self, width: int = 64) -> None:
        super().__init__(width)
        channels = [3, *(width * each for each in _CHANNELS)]
        self.convolutions = nn.ModuleList(nn.Conv2d(*sizes, 3, padding=1) for sizes in pairwise(channels))
        self.error, self.weight = (
            nn.Sequential(nn.Linear(inputs * width, 8 * width), nn.ReLU(), nn.Linear(8 * width, 1))
            for inputs in (_ALL, _LAST)
        )
        self._initialise()

    def features(self, maps: Tensor) -> Tensor:
        joined = []
        for number, convolution in enumerate(self.convolutions, 1):
            maps = convolution(maps).relu()
            if number % 2 == 0:
                maps = F.max_pool2d(maps, 2)
            elif number > 1:
                joined.append(maps.flatten(1))
        return torch.cat(joined, dim=1)

    def _error_and_weight(self, pairs: Tensor) -> Tensor:
        difference = torch.sub(*self.features(side_by_side(pairs)).chunk(2))
        return torch.cat([self.error(difference), self.weight(difference[:, -_LAST * self.width :])], dim=1)

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        cut = patches(torch.cat([reference, distorted], 1), self.min_size, _TRAINING_PATCHES if self.training else None)
        return 1 - weighted_mean(*each_patch(self._error_and_weight, cut).unbind(2))

    def loss(self, reference: Tensor, distorted: Tensor, target: Tensor, progress: float) -> Tensor:
        score = self(reference, distorted)
        found, wanted = (torch.sigmoid(_LOGITS * (each - each[:, None])) for each in (score, target))
        return F.mse_loss(found, wanted) + F.mse_loss(score, target)
