"""Training batches as a pure function of the seed, the step and the rank, so that no data position needs saving."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from cachetools import LRUCache
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from proxiqa.data.index import File, FileIndex
from proxiqa.data.preparation import Preparation, is_prepared
from proxiqa.data.synthetic import drawn
from proxiqa.errors import ProxiqaError

_MAX_DRAWS = 2000  # in a row without a usable file


class Batch(NamedTuple):
    #: N×H×W×3 in 8 bits, which is a quarter of the bytes to pass from a worker to the GPU.
    pixels: Tensor
    #: Why files were passed over, each said once by a worker.
    skipped: list[str]

    @property
    def images(self) -> Tensor:
        return (self.pixels / 255).permute(0, 3, 1, 2)


@dataclass(eq=False)
class CropBatches(Dataset[Batch]):
    """Item ``step`` is that step's batch for this rank. Negative steps are batches for set-up."""

    index: FileIndex
    #: The numbers of the files that are held out, and of those that turn out unreadable or too small.
    unusable: set[int]
    crop: int
    batch_size: int
    preparation: Preparation
    prepare: str
    flip: bool
    turn: bool
    zoom: Sequence[float]
    drawn: float
    #: The chance that a file is kept once it is picked, by the root that it lies in.
    weights: Mapping[Path, float]
    cache_bytes: int
    seed: int
    rank: int = 0

    def __post_init__(self) -> None:
        self._cache: LRUCache[tuple[int, float], np.ndarray] = LRUCache(self.cache_bytes, attrgetter("nbytes"))
        self._prepared_roots = set(filter(is_prepared, self.index.roots))

    def __getitem__(self, step: int) -> Batch:
        # Set-up is the same on every rank.
        random = np.random.default_rng([self.seed, abs(step), 0 if step < 0 else self.rank + 1])
        skipped: list[str] = []
        crops = np.stack([self._crop(random, skipped) for _ in range(self.batch_size)])
        return Batch(torch.from_numpy(crops), skipped)

    def pictures(self) -> Iterator[np.ndarray]:
        """The readable training pictures, whole and unprepared, in a random order."""
        random = np.random.default_rng(self.seed)
        for number in random.choice(len(self.index), min(len(self.index), _MAX_DRAWS), replace=False).tolist():
            if number not in self.unusable:
                with suppress(ProxiqaError):
                    yield self.index[number].picture().rgb

    def _crop(self, random: np.random.Generator, skipped: list[str]) -> np.ndarray:
        if self.drawn and random.random() < self.drawn:
            return drawn(random, self.crop)
        rgb = self._draw(random, skipped)
        top, left = (random.integers(length - self.crop + 1) for length in rgb.shape[:2])
        crop = rgb[top : top + self.crop, left : left + self.crop]
        crop = crop[:, ::-1] if self.flip and random.random() < 0.5 else crop
        return np.rot90(crop, random.integers(4)) if self.turn else crop

    def _draw(self, random: np.random.Generator, skipped: list[str]) -> np.ndarray:
        for _ in range(_MAX_DRAWS):
            number = int(random.integers(len(self.index)))
            if self.weights and random.random() >= self.weights[self.index[number].root]:
                continue
            zoom = self.zoom[random.integers(len(self.zoom)) if len(self.zoom) > 1 else 0]
            if (number, zoom) in self._cache:
                return self._cache[number, zoom]
            if number not in self.unusable:
                try:
                    rgb = self._load(self.index[number], zoom)
                except ProxiqaError as error:
                    self.unusable.add(number)
                    skipped.append(str(error))
                    continue
                if rgb.nbytes <= self.cache_bytes:
                    self._cache[number, zoom] = rgb
                return rgb
        example = f" (for one: {skipped[0]})" if skipped else ""
        raise ProxiqaError(f"found no readable training image of {self.crop}×{self.crop} or more{example}")

    def _load(self, file: File, zoom: float) -> np.ndarray:
        picture = file.picture()
        rgb = picture.rgb
        if min(rgb.shape[:2]) < self.crop:
            raise ProxiqaError(f"{file.path} is smaller than a crop of {self.crop}×{self.crop}")
        needs_preparation = self.prepare == "all" or (self.prepare == "lossy" and picture.lossy)
        if needs_preparation and file.root not in self._prepared_roots:
            rgb = self.preparation(rgb, file.name, self.crop)
        if zoom != 1:
            factor = max(zoom, self.crop / min(rgb.shape[:2]))
            size = round(rgb.shape[1] * factor), round(rgb.shape[0] * factor)
            rgb = np.asarray(Image.fromarray(rgb).resize(size, Image.Resampling.LANCZOS))
        return rgb
