"""The dynamic variant of FCNN-LS: each predictor's last layer is fitted to the picture by least squares.

With the layer's inputs f, which are the network's features and the window's samples, and the details d, the change
of its weights is::

    δ = argmin Σ (d − δ·f)² / v + ridge·|δ|²,      v = step²/4 + the mean of d² over 3×3 positions

That is a step of reweighted least squares on the rate, taken as Σ ½·log v, since the entropy model also goes by the
details nearby. Plain squares would serve only the edges. In a lossy file δ also passes the quantisation noise of its
inputs on to the picture, which a larger ridge pays for.
A file holds δ = 2^(exponent − 16)·k for whole k, which keeps the weights on the grid of exact arithmetic.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.entropy.symbols import SymbolReader, SymbolWriter
from proxiqa.codecs.lifting.wavelet import UNIT, Operator

_EXPONENT_BITS, _WEIGHT_BITS = 4, 6
_ZERO = 2 ** (_WEIGHT_BITS - 1)
_RIDGE = 1e-3  # of the features' mean energy; without it δ would have large terms that cancel, and round badly
_NOISE = 0.7  # what a lossy file's ridge adds for each sample


class Change(NamedTuple):
    exponent: int
    #: Each k.
    multiples: Tensor

    @property
    def weights(self) -> Tensor:
        return self.multiples * 2.0 ** (self.exponent - 16)

    @property
    def bits(self) -> int:
        return _EXPONENT_BITS + _WEIGHT_BITS * len(self.multiples)

    def apply(self, predictor: Operator) -> None:
        for weights, part in zip(predictor.last_layer(), self.weights.split(_counts(predictor))):
            weights.add_(part.to(weights))


def _counts(predictor: Operator) -> list[int]:
    return [weights.shape[1] for weights in predictor.last_layer()]


def predictors(wavelets: nn.Module) -> Iterator[Operator]:
    """Those with a network, in the order of the file."""
    return (each for each in wavelets.modules() if isinstance(each, Operator) and each.learned and each.target)


def solve(features: Tensor, details: Tensor, step: float, repeats: float, lossless: bool) -> Change | None:
    """Of P×h×w×C features and P×h×w details, which the picture has ``repeats`` times. None if it would not pay."""

    def variances(values: Tensor) -> Tensor:
        return F.avg_pool2d(values.square(), 3, 1, 1, count_include_pad=False) + step**2 / 4

    before = variances(details)
    rows, targets = (UNIT * features * before.rsqrt()[..., None]).flatten(0, 2), (details * before.rsqrt()).flatten()
    gram, moments = (rows.T @ rows).cpu().double(), (targets @ rows).cpu().double()
    noise = 0 if lossless else _NOISE * len(rows)
    best = torch.linalg.solve(gram + (_RIDGE * gram.diag().mean() + noise + 1e-9) * torch.eye(len(gram)), moments)
    exponent = 16 + math.ceil(math.log2(best.abs().max() / (_ZERO - 1) + 2.0**-16))
    if exponent >= 2**_EXPONENT_BITS:
        return None
    change = Change(exponent, (best * 2.0 ** (16 - exponent)).round())
    after = variances(details - UNIT * (features @ change.weights.to(features)))
    saved = repeats * ((before / after).log().sum() - noise * change.weights.square().sum().item()) / math.log(4)
    return change if saved > change.bits else None


def write_change(change: Change | None, writer: SymbolWriter) -> None:
    writer.write_uniform([change is not None], 1)
    if change:
        writer.write_uniform([change.exponent], _EXPONENT_BITS)
        writer.write_uniform(change.multiples.numpy() + _ZERO, _WEIGHT_BITS)
        writer.note(_as_symbols(change))


def read_change(predictor: Operator, reader: SymbolReader) -> Change | None:
    if not reader.read_uniform(1, 1)[0]:
        return None
    exponent = int(reader.read_uniform(1, _EXPONENT_BITS)[0])
    change = Change(exponent, torch.from_numpy(reader.read_uniform(sum(_counts(predictor)), _WEIGHT_BITS) - _ZERO))
    reader.note(_as_symbols(change))
    return change


def _as_symbols(change: Change) -> np.ndarray:
    return np.append(change.exponent, change.multiples.numpy())
