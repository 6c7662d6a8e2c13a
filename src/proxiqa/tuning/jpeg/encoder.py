"""Choosing a JPEG's tables and levels by turns with the objective's gradient.

Near the latest file ĉ, with the gradient g and the weights w of a :class:`Curvature`, the objective is about
``Σ w·(c − t)²`` for the target ``t = ĉ − g / 2w``. The trellis minimises ``bits + λ·Σ w·(c − t)²`` exactly. So a step
is one gradient, a damped move of the targets, and a new file; and λ follows the goal.
"""

import io
import math
from functools import cache, partial

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.io import images
from proxiqa.io.jpeg_levels import with_segments, write_levels
from proxiqa.tuning.dct import ZIGZAG, block_counts, dct, in_raster
from proxiqa.tuning.encoder import Encoder, Job
from proxiqa.tuning.jpeg import trellis
from proxiqa.tuning.planes import plane_gradients, to_planes
from proxiqa.tuning.quadratic import Curvature
from proxiqa.tuning.search import Dial

_FITTING_STEPS = 3  # on which the weights are fitted; after them the error is no longer independent of the gradient
_FIRST_RATE, _LAST_RATE = 0.3, 0.1  # at which the targets move
# The part of the Newton step that a target takes. Neighbours' DC errors add up at a metric's coarse scales.
_REACH = torch.tensor([0.2] + [0.6] * 63)
_MOST_SHIFT = 2  # quantiser steps
_GAIN, _FIRST_ROUNDS = 1.5, 4  # of log λ on the excess; and the rounds that first bring tables and λ into line
_LMBDA_RANGE = 12.0  # of its logarithm, to either side


class _Component:
    def __init__(self, plane: Tensor, steps: Tensor) -> None:
        self.original, self.counts, self.steps = dct(plane), block_counts(plane), steps
        self.targets = self.original.clone()
        self.levels = (self.original / steps).round().short()
        self.lengths = trellis.code_lengths(self.levels)
        self.curvature = Curvature()

    def error(self) -> Tensor:
        return self.levels * self.steps - self.original

    def follow(self, gradient: Tensor, rate: float) -> None:
        shift = self.error() - gradient / (2 * self.curvature.weights())
        limit = _MOST_SHIFT * self.steps
        self.targets.lerp_(self.original + _REACH * shift.clamp_(-limit, limit), rate)

    def quantise(self, lmbda: float, adapt: bool) -> None:
        weights = lmbda * self.curvature.weights()
        if adapt:  # on the original, since the targets cling to the steps that they were made for
            self.steps = trellis.better_steps(self.original, weights, self.steps)
        self.levels = trellis.quantise(self.targets, weights, self.steps, self.lengths)
        if adapt:
            self.lengths = trellis.code_lengths(self.levels)


class Jpeg(Encoder):
    name, steps, most_side, has_alpha = "JPEG", (0, 6, 16, 48), 65_500, False
    tries, tolerance, pixel_share = 12, 0.002, 0.42

    def _plain(self, subsampled: bool, quality: float) -> bytes:
        options = {} if self.grey else {"subsampling": "4:2:0" if subsampled else "4:4:4"}
        pixels = self.rgb[..., 0] if self.grey else self.rgb
        return images.encode(pixels, "JPEG", quality=round(quality), optimize=True, **options)

    def plain(self, subsampled: bool, draft: bool = False) -> Dial:
        return Dial(cache(partial(self._plain, subsampled)), 1, 100, 1, 0.02)

    def dress(self, file: bytes) -> bytes:
        try:
            return with_segments(file, self.picture.profile, self.picture.metadata)
        except ProxiqaError as error:
            raise ProxiqaError(f"{error}; leave it out with --strip, or write AVIF") from error

    def tune(self, job: Job, subsampled: bool) -> tuple[Dial, float]:
        file = job.draft
        tables = Image.open(io.BytesIO(file)).quantization  # type: ignore[attr-defined]
        components = [
            _Component(plane, torch.tensor(tables[min(number, 1)]).float()[ZIGZAG])
            for number, plane in enumerate(to_planes(self.rgb, subsampled)[: 1 if self.grey else 3])
        ]

        def code(log_lmbda: float, adapt: bool = False) -> bytes:
            for component in components:
                component.quantise(math.exp(log_lmbda), adapt)
            levels = [in_raster(each.levels).unflatten(0, each.counts).numpy() for each in components]
            steps = np.stack([in_raster(each.steps).numpy() for each in components])
            return write_levels(levels, steps, self.rgb.shape[1], self.rgb.shape[0], subsampled)

        # The objective is in units of relative error, and 1 % of that is worth about 1 % of the bits.
        log_lmbda, count = math.log(8 * len(file)), self.steps[self.effort]
        low, high = log_lmbda - _LMBDA_RANGE, log_lmbda + _LMBDA_RANGE
        for step in range(count):
            gradients = plane_gradients(job.objective.gradient(images.decode(file)), subsampled)
            for component, plane in zip(components, gradients):
                gradient = dct(plane, "constant")
                if step < _FITTING_STEPS:
                    component.curvature.observe(component.error(), gradient)
                if step >= _FITTING_STEPS - 1:
                    component.follow(gradient, _FIRST_RATE + (_LAST_RATE - _FIRST_RATE) * step / count)
            del gradients, gradient, plane
            for _ in range(1 if step else _FIRST_ROUNDS):
                file = code(log_lmbda, adapt=True)
                log_lmbda = min(max(log_lmbda - _GAIN * job.excess(file), low), high)
            job.tick()
        return Dial(code, low, high, 1e-3, 0.3), log_lmbda
