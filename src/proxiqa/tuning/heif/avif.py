"""AVIF by libaom, at 10 bits.

libaom takes no offsets, but a rate for each block. It sets a superblock's step to ``2^(1 − wanted / expected)`` times
the frame's, where it expects what an 8×8 intra coder needs. So that estimate is repeated here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from proxiqa.io.heif import CodedFrame
from proxiqa.io.intra import av1
from proxiqa.tuning.dct import block_counts, dct
from proxiqa.tuning.heif.steering import Steered, Weights, pooled
from proxiqa.tuning.jpeg.trellis import size_of
from proxiqa.tuning.planes import padded

_DEPTH, _LAST_CRF = 10, 63
_SPEEDS, _DRAFT_SPEED = (3, 3, 3, 1), 6  # at each effort
_SUPERBLOCK = 64
_MOST_GUIDED_BITS = 3_000_000  # libaom adds its estimates up in 32 bits, in 512ths
#: AV1's AC step in eighths of a level, at every eighth CRF.
_STEPS = (4, 39, 71, 104, 176, 305, 550, 1000, 1828)

_PSNR = {"tune": "psnr", "enable-cdef": 1}
_MATRICES = {"tune": "psnr", "dist-metric": "qm-psnr", "enable-qm": 1}


class _Tuning(NamedTuple):
    #: libaom's best parameters for a metric (docs/evaluation.md), and those that are best to steer.
    plain: dict[str, Any]
    steered: dict[str, Any]


_FOR_STRUCTURE = _Tuning({**_MATRICES, "deltaq-mode": 6}, {**_MATRICES, "tune": "ssim", "enable-cdef": 1})
_FOR_COLOUR = _Tuning({"tune": "ssimulacra2"}, {**_MATRICES, "tune": "ssim", "enable-chroma-deltaq": 1})
_TUNINGS = {
    **dict.fromkeys(("ssimulacra2", "butteraugli", "butteraugli_3norm"), _FOR_COLOUR),
    **dict.fromkeys(("vmaf", "vmaf_neg", "vmaf_4k", "vmaf_phone", "vmaf_blend"), _Tuning(_MATRICES, _MATRICES)),
    **dict.fromkeys(("sensitivity", "xpsnr", "wpsnr"), _Tuning(_PSNR, {**_PSNR, "tune": "ssim"})),
    **dict.fromkeys(("psnr", "mse", "mse_luma", "psnr_y", "psnr_yuv", "vmaf_v1"), _Tuning(_PSNR, _PSNR)),
}
_BESIDE_SSIM = 0.7  # of the offsets' strength, since tune=ssim weights 16×16 blocks by their activity itself


class Avif(Steered):
    name, steps, most_side, quality_step = "AVIF", (0, 2, 5, 10), 32_768, 100 / _LAST_CRF
    fine_steps, tolerance = 1, 0.025

    def code(self, planes: Sequence[np.ndarray], quality: float, draft: bool, weights: Weights | None) -> CodedFrame:
        crf = max(round((100 - quality) / self.quality_step), 1)  # 0 is lossless
        tuning, rates = _TUNINGS.get(self.metric, _FOR_STRUCTURE), None
        parameters = tuning.steered if weights else tuning.plain
        if weights and min(planes[0].shape) > _SUPERBLOCK:
            expected = _expected_bits(torch.from_numpy(planes[0]), crf)
            strength = weights.strength * (_BESIDE_SSIM if parameters["tune"] == "ssim" else 1)
            if expected.sum() < _MOST_GUIDED_BITS:
                rates = _wanted_bits(expected, weights._replace(strength=strength))
        speed = _DRAFT_SPEED if draft else _SPEEDS[self.effort]
        return av1(planes, _DEPTH, crf, speed, parameters, rates, torch.get_num_threads())

    def code_alpha(self, alpha: np.ndarray) -> CodedFrame:
        return av1([alpha], _DEPTH, 0, _DRAFT_SPEED, {"lossless": 1}, threads=torch.get_num_threads())


def _expected_bits(luma: Tensor, crf: int) -> Tensor:
    """Of each 8×8 block after the best of three predictions: a bit a coefficient up to the last, and their sizes."""
    plane = padded(luma, 8)
    above = torch.cat([plane[:1], plane[7:-1:8]]).repeat_interleave(8, dim=0)
    left = torch.cat([plane[:, :1], plane[:, 7:-1:8]], dim=1).repeat_interleave(8, dim=1)
    residual = dct(plane)
    residual[:, 0] -= dct((above + left) / 2)[:, 0]
    residual.abs_()
    for prediction in (above, left):
        other = dct(plane - prediction).abs_()
        residual = torch.where(other.sum(dim=1, keepdim=True) < residual.sum(dim=1, keepdim=True), other, residual)
    levels = (residual * 8 / np.interp(crf / 8, range(len(_STEPS)), _STEPS).item()).round_()
    last = ((levels > 0) * torch.arange(1, 65, dtype=torch.uint8)).amax(dim=1)
    return (1.0 + last + (size_of(levels + 1) - 1 + (levels > 0)).sum(dim=1)).view(block_counts(luma))


def _wanted_bits(expected: Tensor, weights: Weights) -> np.ndarray:
    """For each 16×16 block, so that a superblock's squared step falls with its weight."""
    log_weights, bits = weights.log_means(_SUPERBLOCK), pooled(expected, _SUPERBLOCK)
    log_weights -= (log_weights * bits).sum() / bits.sum()
    wanted = bits * (1 + weights.strength * log_weights / 2).clamp(0.1, 2.5)
    rows, columns = (-(-count // 2) for count in expected.shape)
    return wanted.repeat_interleave(4, dim=0).repeat_interleave(4, dim=1)[:rows, :columns].numpy()
