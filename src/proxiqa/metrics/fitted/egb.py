"""EGB, an ensemble of gradient boosting (Hammou, Fezza and Hamidouche 2021)."""

from itertools import islice
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.metrics.fitted.base import Examples
from proxiqa.metrics.fitted.resized import ResizingModel
from proxiqa.metrics.fitted.trees import Forest, catboost_trees, lightgbm_trees, xgboost_trees
from proxiqa.metrics.vgg import vgg16_layers

_SIDE = 224
_LAYERS = 8, 11  # conv4_2, conv4_3 and conv5_1


def boosters() -> list[Any]:
    """With the settings of the authors' release."""
    with needs_extra("fitting EGB"):
        from catboost import CatBoostRegressor
        from lightgbm import LGBMRegressor
        from xgboost import XGBRegressor

    threads, sampling = torch.get_num_threads(), {"subsample": 0.7, "colsample_bytree": 0.8, "min_child_weight": 4}
    quiet = {"verbose": False, "allow_writing_files": False}
    return [
        XGBRegressor(n_estimators=100, max_depth=5, learning_rate=0.09, n_jobs=threads, **sampling),
        LGBMRegressor(n_estimators=100, num_leaves=32, learning_rate=0.1, n_jobs=threads, verbose=-1),
        CatBoostRegressor(iterations=250, depth=6, learning_rate=0.1, l2_leaf_reg=10, thread_count=threads, **quiet),
    ]


class Egb(ResizingModel):
    """The mean of three boosters on ``|f_x − f_y|``, f being the spatial means of three layers of VGG16.

    As in the authors' program, a picture becomes 224×224 by its nearest pixels.
    """

    size, libraries = 1536, ("sklearn", "xgboost", "lightgbm", "catboost")

    def __init__(self) -> None:
        super().__init__()
        self.forest = Forest()

    def features(self, reference: Tensor, distorted: Tensor) -> Tensor:
        def means(images: Tensor) -> Tensor:
            resized = F.interpolate(images, self.size_for(images, [_SIDE, _SIDE], _SIDE), mode="nearest-exact")
            return torch.cat([maps.mean(dim=(2, 3)) for maps in islice(vgg16_layers(resized), *_LAYERS)], dim=1)

        return (means(reference) - means(distorted)).abs()

    def fit(self, examples: Examples) -> None:
        if not np.ptp(examples.features, axis=0).any():
            raise ProxiqaError("the stimuli all differ alike from their references, so EGB has nothing to learn from")
        fitted = [booster.fit(examples.features, examples.targets) for booster in boosters()]
        readers = xgboost_trees, lightgbm_trees, catboost_trees
        trees = [tree for read, booster in zip(readers, fitted) for tree in read(booster)]
        self.forest.plant(trees)
        # Each library keeps its constant in another place, so their sum is found from one stimulus.
        first = examples.features[:1]
        constant = sum(booster.predict(first).item() for booster in fitted) - self.forest(torch.tensor(first)).item()
        self.forest.plant([*trees, constant])

    def predict(self, features: Tensor) -> Tensor:
        return self.forest(features) / 3
