"""Steering an encoder that minimises ``bits + λ·MSE`` toward another objective, from drafts of its own files.

Two things are changed. Each block's quantiser follows the objective's weight there. And the input moves by what the
weights leave out: an encoder with the weights w, given ``x + e − g / 2w`` in place of x, comes to rest where the
objective's gradient g balances the rate. That is ADMM with the codec as one of its steps (Dar, Elad and Bruckstein
2018). It needs no model of the rate.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.io.heif import CodedFrame, pack
from proxiqa.io.images import decode
from proxiqa.io.metadata import Metadata
from proxiqa.tuning.dct import block_counts, dct, inverse_dct
from proxiqa.tuning.encoder import Encoder, Job
from proxiqa.tuning.planes import plane_gradients, to_planes
from proxiqa.tuning.quadratic import Curvature
from proxiqa.tuning.search import Dial

_FITTING_STEPS = 2
_STRENGTH = 0.7  # of the offsets that high-rate theory gives
_REACH, _LEAST_RATE = 0.6, 0.2  # the part of its move that the input takes, and the least weight of a new one
_FOLLOWED = 0.5  # the power of the objective's weights that the encoder is taken to follow by itself
_MOST_SHIFT = 3  # times the error's RMS
#: Factors on the offsets and on the input's move, which the highest effort tries in turn with the true metric.
_VARIATIONS = ((0.5, 1), (1.4, 1), (1, 0.6), (1, 1.4))


class Weights(NamedTuple):
    """Of luma's 8×8 blocks, each rows × columns."""

    weight: Tensor
    squared_error: Tensor
    #: The power of the weight that the quantiser is to follow.
    strength: float = _STRENGTH
    #: The part of one of the encoder's settings by which every block is to be coarser.
    coarser: float = 0

    def log_means(self, side: int) -> Tensor:
        """For squares of ``side`` pixels, log₂ of the weight where their error lies."""
        error = self.squared_error + 1e-3 * self.squared_error.mean()
        return (pooled(self.weight * error, side) / pooled(error, side)).log2().nan_to_num(0, 0, 0)


def pooled(blocks: Tensor, side: int) -> Tensor:
    """The means of 8×8 blocks' values over squares of ``side`` pixels."""
    return F.avg_pool2d(blocks[None], side // 8, ceil_mode=True)[0]


class Steered(Encoder):
    #: The qualities between two settings of the encoder, and the parts into which offsets can divide that.
    quality_step: float
    fine_steps: int
    tries, pixel_share = 3, 0.12

    @abstractmethod
    def code(self, planes: Sequence[np.ndarray], quality: float, draft: bool, weights: Weights | None) -> CodedFrame:
        """Without ``weights``, in the plain encoder's best tuning."""

    @abstractmethod
    def code_alpha(self, alpha: np.ndarray) -> CodedFrame:
        """Without loss."""

    @cached_property
    def _frames(self) -> dict[bytes, CodedFrame]:
        return {}

    @cached_property
    def _alpha(self) -> CodedFrame | None:
        return None if self.picture.alpha is None else self.code_alpha(self.picture.alpha.astype(np.float32))

    def _planes(self, rgb: np.ndarray, subsampled: bool) -> list[Tensor]:
        return to_planes(rgb, subsampled)[: 1 if self.grey else 3]

    def _file(self, planes: Sequence[Tensor], quality: float, draft: bool, weights: Weights | None = None) -> bytes:
        frame = self.code([plane.numpy() + 128 for plane in planes], quality, draft, weights)
        self._frames[file := pack(frame, None, self.rgb.shape[1], self.rgb.shape[0], None, Metadata())] = frame
        return file

    def dress(self, file: bytes) -> bytes:
        height, width = self.rgb.shape[:2]
        return pack(self._frames[file], self._alpha, width, height, self.picture.profile, self.picture.metadata)

    def plain(self, subsampled: bool, draft: bool = False) -> Dial:
        code = cache(lambda quality: self._file(self._planes(self.rgb, subsampled), quality, draft))
        return Dial(code, 0, 100, self.quality_step, 0.035)

    def tune(self, job: Job, subsampled: bool) -> tuple[Dial, float]:
        planes = [_Input(plane) for plane in self._planes(self.rgb, subsampled)]

        def code(setting: float, draft: bool = False, factors: tuple[float, float] = (1, 1)) -> bytes:
            whole = math.ceil(setting / self.quality_step - 1e-6)
            weights = planes[0].weights._replace(
                strength=_STRENGTH * factors[0], coarser=max(whole - setting / self.quality_step, 0)
            )
            moved = [plane.original + factors[1] * plane.move for plane in planes]
            return self._file(moved, whole * self.quality_step, draft, weights)

        dial = self.plain(subsampled)._replace(step=self.quality_step / self.fine_steps)
        quality, file = job.quality, job.draft
        for step in range(self.steps[self.effort]):
            decoded = decode(file)
            gradients = plane_gradients(job.objective.gradient(decoded), subsampled)
            for plane, coded in zip(planes, self._planes(decoded, subsampled)):
                plane.follow(coded, gradients.pop(0), step)
            file = code(drafted := quality, draft=True)
            quality = dial.nearest(quality - job.excess(file) / dial.slope)
            job.tick()
        factors: tuple[float, float] = (1, 1)
        if self.effort == len(self.steps) - 1:
            best = job.worth(file)
            for variation in _VARIATIONS:
                tried = (factors[0] * variation[0], factors[1] * variation[1])
                if (worth := job.worth(code(drafted, True, tried))) > best:
                    best, factors = worth, tried
        return dial._replace(code=partial(code, factors=factors)), quality


class _Input:
    """One plane, and how far it has moved."""

    weights: Weights

    def __init__(self, original: Tensor) -> None:
        self.original, self.move, self._curvature = original, torch.zeros_like(original), Curvature()

    def follow(self, coded: Tensor, plane_gradient: Tensor, step: int) -> None:
        curvature = self._curvature
        error, gradient = dct(coded - self.original, "constant"), dct(plane_gradient, "constant")
        if step < _FITTING_STEPS:
            curvature.observe(error, gradient)
            shape, squared_error = block_counts(coded), error.square() @ curvature.of_frequency
            self.weights = Weights(curvature.of_block.view(shape), squared_error.view(shape))
        shift = inverse_dct(_shift(error, gradient, curvature), coded)
        self.move.lerp_(_REACH * shift, max(1 / (step + 2), _LEAST_RATE))


def _shift(error: Tensor, gradient: Tensor, curvature: Curvature) -> Tensor:
    """``e − g / 2w`` for the weights w that the encoder follows, as blocks × 64."""
    true, squares = curvature.weights(), error.square()
    followed = true**_FOLLOWED
    followed *= (true * squares).sum() / (followed * squares).sum().clamp(min=1e-30)
    shift = error - gradient / (2 * followed).maximum(true)
    shift[:, 0] /= 2  # neighbours' DC errors add up at a metric's coarse scales
    limit = _MOST_SHIFT * squares.mean().sqrt()
    return shift.clamp_(-limit, limit)
