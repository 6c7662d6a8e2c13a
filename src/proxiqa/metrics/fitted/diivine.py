"""DIIVINE, distortion identification-based image verity and integrity evaluation (Moorthy and Bovik 2011)."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from proxiqa.metrics.fitted.base import Examples
from proxiqa.metrics.fitted.scene_statistics import SceneModel, ggd_shape, imresize
from proxiqa.metrics.fitted.svm import LEAST_IN_CLASS, Svm, fit_svr
from proxiqa.metrics.ssim import ssim_maps

_ORIENTATIONS, _GUARD, _BINS, _ROWS_AT_ONCE = 6, 16, 100, 64
_DISTANCES = range(1, 26, 4)


def steerable_pyramid(luma: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The high-pass residual, and the 6×H×W bands of two scales (Simoncelli and Freeman 1995), by the DFT."""
    y, x = (torch.fft.fftshift(2 * torch.fft.fftfreq(size, dtype=luma.dtype)) for size in luma.shape)
    octave, angle = torch.hypot(y[:, None], x).log2(), torch.atan2(y[:, None], x)
    order = _ORIENTATIONS - 1
    gain = (-1j) ** order * 2**order / math.sqrt(_ORIENTATIONS * math.comb(2 * order, order))

    def crossover(level: int) -> Tensor:
        return (octave + level).clamp(0, 1) * math.pi / 2

    def inverse(spectrum: Tensor) -> Tensor:
        return torch.fft.ifft2(torch.fft.ifftshift(spectrum)).real.clone()

    low = torch.fft.fftshift(torch.fft.fft2(luma - luma.mean()))
    residual, scales = inverse(low * crossover(1).sin()), []
    for level in (1, 2):
        low = low * crossover(level).cos()
        ring = gain * low * crossover(level + 1).sin()
        turns = (math.pi * number / _ORIENTATIONS for number in range(_ORIENTATIONS))
        scales.append(torch.stack([inverse(ring * (angle - turn).cos() ** order) for turn in turns]))
        starts = ((size // 2 - (size + 1) // 4, (size + 1) // 2) for size in low.shape)
        middle = tuple(slice(start, start + size) for start, size in starts)
        low, octave, angle = low[middle], octave[middle], angle[middle]
    return residual, scales


def _normalised(bands: Tensor, number: int, parent: Tensor | None, guard: int) -> Tensor:
    """A band over ``√(Yᵀ·C⁺·Y / N)``: Y is its 3×3 neighbours, the other orientations and the parent, C = E[Y·Yᵀ]."""
    band, (height, width) = bands[number], bands.shape[1:]
    planes = [band[row : height - 2 + row, column : width - 2 + column] for row in range(3) for column in range(3)]
    planes += [] if parent is None else [imresize(parent, (2, 2))[1 : height - 1, 1 : width - 1]]
    count = len(planes)
    planes += [other[1:-1, 1:-1] for own, other in enumerate(bands) if own != number]

    def neighbours() -> Iterator[Tensor]:
        return (torch.stack(rows).flatten(1) for rows in zip(*(plane.split(_ROWS_AT_ONCE) for plane in planes)))

    centre = planes[4]
    inverse = torch.linalg.pinv(sum(y @ y.T for y in neighbours()) / centre.numel(), hermitian=True)
    energy = torch.cat([(inverse @ y * y).sum(dim=0) for y in neighbours()]).view(centre.shape) / count
    divided = ((centre - centre.mean()) / energy.sqrt())[guard:-guard, guard:-guard]
    return divided - divided.mean()


def _shape(*bands: Tensor) -> Tensor:
    absolute, square = (torch.stack([band.abs().pow(power).sum() for band in bands]).sum() for power in (1, 2))
    return ggd_shape(sum(band.numel() for band in bands) * square / absolute.square())


def _structure(x: Tensor, y: Tensor) -> Tensor:
    """The mean of SSIM's ``c·s``."""
    return ssim_maps(torch.stack([x, y])[None].float() + 128)[0, 1:].prod(dim=0).double().mean()


def _correlation_curve(band: Tensor) -> Tensor:
    """A cubic and its squared error, for the correlation in 100 bins with the 8 neighbours at each distance."""
    bins = ((band - band.min()) / (band.max() - band.min()) * _BINS).floor().clamp(max=_BINS - 1)
    bins = (bins - bins.mean()).float()
    correlations = []
    for distance in _DISTANCES:
        near, far, both = slice(-distance), slice(distance, None), slice(None)
        places = (both, near, both, far), (near, both, far, both), (near, near, far, far), (near, far, far, near)
        pairs = [(bins[place[:2]], bins[place[2:]]) for place in places]
        sums = [torch.stack([(x + y).sum() / 2, (x * x + y * y).sum() / 2, (x * y).sum()]) for x, y in pairs]
        mean, square, product = torch.stack(sums).sum(dim=0) / sum(x.numel() for x, _ in pairs)
        correlations.append((product - mean**2) / (square - mean**2))
    powers, found = torch.from_numpy(np.vander(_DISTANCES, 4)).double(), torch.stack(correlations).double()
    cubic = torch.linalg.pinv(powers) @ found
    return torch.cat([cubic, (powers @ cubic - found).square().sum()[None]])


class Diivine(SceneModel):
    """``Σ pₖ·qₖ`` over kinds of distortion, which are a study's codecs: pₖ is from an SVM, and qₖ from that kind's SVR.

    The 88 features are of a divisively normalised steerable pyramid: 12 variances; 19 shapes, of each band, each
    orientation and all; 12 structural similarities of a band to the high-pass; 6 × 5 numbers for the correlation across
    space; and 15 structural similarities between orientations.
    """

    min_size, size, libraries = 64, 88, ("sklearn",)

    def __init__(self) -> None:
        super().__init__()
        self.kinds, self.scores = Svm(), Svm()

    def statistics(self, luma: Tensor) -> Tensor:
        residual, (fine, coarse) = steerable_pyramid(luma)
        parents = [*coarse[:-1], None]  # in the authors' program the last orientation has none
        first = [_normalised(fine, number, parent, _GUARD) for number, parent in enumerate(parents)]
        second = [_normalised(coarse, number, None, _GUARD // 2) for number in range(_ORIENTATIONS)]
        bands, growth = first + second, np.divide(luma.shape, coarse.shape[1:]).tolist()
        found = [band.square().mean() for band in bands]
        found += [*map(_shape, bands), *map(_shape, first, second), _shape(*bands)]
        found += [_structure(band, residual) for band in fine]
        found += [_structure(imresize(band, growth), residual) for band in coarse]
        found += [value for band in first for value in _correlation_curve(band)]
        return torch.stack(found + [_structure(*pair) for pair in combinations(first, 2)])

    def fit(self, examples: Examples) -> None:
        features, targets, groups, codecs, _ = examples
        kinds = [codecs == codec for codec, count in Counter(codecs).items() if count >= LEAST_IN_CLASS]
        kinds = kinds if len(kinds) > 1 else [np.ones(len(codecs), bool)]
        self.kinds.fit_classes(features, kinds)
        inputs = self.scores.rescale(features)
        self.scores.adopt([fit_svr(inputs[own], targets[own], groups[own]) for own in kinds])

    def predict(self, features: Tensor) -> Tensor:
        chances = torch.nn.functional.logsigmoid(self.kinds(features)).softmax(dim=1)
        return (chances * self.scores(features)).sum(dim=1)
