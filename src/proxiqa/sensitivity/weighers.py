"""Any method of weighting blocks behind one call."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.errors import ProxiqaError, needs_extra
from proxiqa.metrics.block_weights import RULES, BlockWeights
from proxiqa.metrics.colour import luma
from proxiqa.sensitivity.clips import SIDE

#: N×T×3×H×W clips, and for each the frame before it if there is one, to the weights of their N·T frames.
Weigher = Callable[[Tensor, Tensor | None], BlockWeights]

_LEAST_WEIGHT = 1e-4


def load_weigher(method: str) -> Weigher:
    """A classical rule by name, or a model file from ``sensitivity fit``."""
    if method in RULES:
        return lambda clips, before: _by_rule(method, clips, before)
    if not Path(method).is_file():
        raise ProxiqaError(
            f"unknown weighting {method!r}; choose from {', '.join(RULES)}, or give a file from `sensitivity fit`"
        )
    return _Learned(Path(method))


def _by_rule(name: str, clips: Tensor, before: Tensor | None) -> BlockWeights:
    frames = luma(clips.flatten(0, 1)).unflatten(0, clips.shape[:2])
    previous = torch.cat([frames[:, :1] if before is None else luma(before)[:, None], frames[:, :-1]], dim=1)
    return RULES[name](frames.flatten(0, 1), previous.flatten(0, 1))


class _Learned:
    """A block's weight is its predicted difference per unit of MSE, at the typical MSE, for all of a clip."""

    def __init__(self, path: Path) -> None:
        with needs_extra("a fitted predictor", "sensitivity"):
            from proxiqa.sensitivity.predictor import load_predictor

        self.predictor, self.backbone = load_predictor(path)

    def __call__(self, clips: Tensor, before: Tensor | None) -> BlockWeights:
        height, width = clips.shape[3:]
        if min(height, width) < SIDE:
            clips = F.pad(clips, (0, max(SIDE - width, 0), 0, max(SIDE - height, 0), 0, 0), mode="replicate")
        # A block that the edge cuts is judged by the whole one that ends there.
        tops, lefts = ([min(start, length - SIDE) for start in range(0, length, SIDE)] for length in clips.shape[3:])
        features = []
        for top in tops:
            tubes = torch.stack([clips[..., top : top + SIDE, left : left + SIDE] for left in lefts], dim=1)
            features.append(self.backbone(tubes.flatten(0, 1)).unflatten(0, tubes.shape[:2]))
        flat = torch.stack(features, dim=1).flatten(0, 2).cpu().numpy()
        typical = self.predictor.typical_error
        weights = np.maximum(self.predictor(flat, np.full(len(flat), typical)) / typical, _LEAST_WEIGHT)
        values = clips.new_tensor(weights).view(len(clips), len(tops), len(lefts))
        return BlockWeights(values.repeat_interleave(clips.shape[1], dim=0), SIDE)
