"""HEIC by x265, at 8 bits. A weight w on a block's squared error is ``ΔQP = −3·log₂(w / the geometric mean)``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from proxiqa.io.heif import CodedFrame
from proxiqa.io.intra import hevc
from proxiqa.tuning.heif.steering import Steered, Weights, pooled

_PRESETS, _DRAFT_PRESET = ("slow", "slow", "slow", "veryslow"), "fast"  # at each effort
_LAST_QP, _QP_COUNT = 51, 45
_MOST_OFFSET = 12
_GROUP, _MOST_GROUPS = 32, 4000  # pixels that share a QP; each run of them takes a filter in FFmpeg's graph
_PSNR = {"psy-rd": 0, "psy-rdoq": 0, "ipratio": 1}


class Heic(Steered):
    name, steps, most_side, most_pixels = "HEIC", (0, 2, 5, 10), 16_384, 35_000_000
    quality_step, fine_steps, tolerance = 100 / _QP_COUNT, 4, 0.015

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # At 4:2:0 FFmpeg would drop an odd last row, and 4:4:4 is a profile that many devices lack.
        self.layouts = (not self.grey and not any(length % 2 for length in self.rgb.shape[:2]),)

    def code(self, planes: Sequence[np.ndarray], quality: float, draft: bool, weights: Weights | None) -> CodedFrame:
        qp = _LAST_QP - round(quality / self.quality_step)
        preset, threads = _DRAFT_PRESET if draft else _PRESETS[self.effort], torch.get_num_threads()
        if weights is None:
            return hevc(planes, preset, {**_PSNR, "qp": qp, "aq-mode": 0}, threads=threads)
        group = _GROUP
        while planes[0].size > _MOST_GROUPS * group**2:
            group *= 2
        log_weights, damage = weights.log_means(group), pooled(weights.weight * weights.squared_error, group) + 1e-30
        log_weights -= (log_weights * damage).sum() / damage.sum()
        offsets = (
            (weights.coarser - 3 * weights.strength * log_weights)
            .round()
            .clamp(-_MOST_OFFSET, _MOST_OFFSET)
            .int()
            .numpy()
        )
        parameters = {**_PSNR, "crf": qp, "qcomp": 1, "aq-mode": 1, "aq-strength": 0.01, "qg-size": _GROUP}
        return hevc(planes, preset, parameters, offsets, group, threads)

    def code_alpha(self, alpha: np.ndarray) -> CodedFrame:
        return hevc([alpha], _DRAFT_PRESET, {"lossless": 1}, threads=torch.get_num_threads())
