"""Training batches as a pure function of the seed, the step and the rank, so that no data position needs saving."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from proxiqa.data.index import FileIndex
from proxiqa.data.preparation import Preparation, is_prepared
from proxiqa.data.synthetic import drawn
from proxiqa.errors import ProxiqaError
from proxiqa.io.images import read_picture, to_tensor

_MAX_DRAWS = 2000  # in a row without a usable file


class Batch(NamedTuple):
    images: Tensor
    #: Why files were passed over, each said once by a worker.
    skipped: list[str]


@dataclass(frozen=True)
class Variety:
    """How a few pictures are made into many."""

    #: Whether half of the crops are mirrored.
    flip: bool = False
    #: Whether crops are also turned upside down and on their side.
    turn: bool = False
    #: Each crop comes from its picture at one of these sizes.
    zoom: tuple[float, ...] = (1.0,)
    #: The share of the crops that are synthetic text and graphics.
    drawn: float = 0.0
    #: How often a file is picked, from 0 to 1, by the root that it lies in.
    weights: Mapping[Path, float] = field(default_factory=dict)


class CropBatches(Dataset[Batch]):
    """Item ``step`` is that step's batch for this rank. Negative steps are batches for set-up."""

    def __init__(
        self,
        index: FileIndex,
        held_out: set[int],
        *,
        crop: int,
        batch_size: int,
        preparation: Preparation,
        prepare: str,
        variety: Variety,
        cache_bytes: int,
        seed: int,
    ) -> None:
        self.index = index
        self.crop = crop
        self.batch_size = batch_size
        self.preparation = preparation
        self.prepare = prepare
        self.variety = variety
        self.seed = seed
        self.rank = 0
        self._unusable = set(held_out)
        self._cache: OrderedDict[tuple[int, float], np.ndarray] = OrderedDict()
        self._cache_room = cache_bytes
        self._prepared: dict[Path, bool] = {}

    def __getitem__(self, step: int) -> Batch:
        # Set-up is the same on every rank.
        random = np.random.default_rng([self.seed, abs(step), 0 if step < 0 else self.rank + 1])
        skipped: list[str] = []
        return Batch(to_tensor(np.stack([self._crop(random, skipped) for _ in range(self.batch_size)])), skipped)

    def pictures(self) -> Iterator[np.ndarray]:
        """The readable training pictures, whole and unprepared, in a random order."""
        random = np.random.default_rng(self.seed)
        for number in random.choice(len(self.index), min(len(self.index), _MAX_DRAWS), replace=False).tolist():
            if number not in self._unusable:
                with suppress(ProxiqaError):
                    yield read_picture(self.index.path(number), quiet=True).rgb

    def _crop(self, random: np.random.Generator, skipped: list[str]) -> np.ndarray:
        variety = self.variety
        if variety.drawn and random.random() < variety.drawn:
            return drawn(random, self.crop)
        rgb = self._draw(random, skipped)
        top, left = (random.integers(length - self.crop + 1) for length in rgb.shape[:2])
        crop = rgb[top : top + self.crop, left : left + self.crop]
        crop = crop[:, ::-1] if variety.flip and random.random() < 0.5 else crop
        return np.rot90(crop, random.integers(4)) if variety.turn else crop

    def _draw(self, random: np.random.Generator, skipped: list[str]) -> np.ndarray:
        weights, zooms = self.variety.weights, self.variety.zoom
        for _ in range(_MAX_DRAWS):
            number = int(random.integers(len(self.index)))
            if weights and random.random() >= weights[self.index.root(number)]:
                continue
            key = number, zooms[random.integers(len(zooms)) if len(zooms) > 1 else 0]
            if key in self._cache:
                self._cache.move_to_end(key)
                return self._cache[key]
            if number not in self._unusable:
                try:
                    return self._load(*key)
                except ProxiqaError as error:
                    self._unusable.add(number)
                    skipped.append(str(error))
        example = f" (for one: {skipped[0]})" if skipped else ""
        raise ProxiqaError(f"found no readable training image of {self.crop}×{self.crop} or more{example}")

    def _load(self, number: int, zoom: float) -> np.ndarray:
        picture = read_picture(self.index.path(number), quiet=True)
        rgb = picture.rgb
        if min(rgb.shape[:2]) < self.crop:
            raise ProxiqaError(f"{self.index.path(number)} is smaller than a crop of {self.crop}×{self.crop}")
        root = self.index.root(number)
        if root not in self._prepared:
            self._prepared[root] = is_prepared(root)
        if not self._prepared[root] and (self.prepare == "all" or (self.prepare == "lossy" and picture.lossy)):
            rgb = self.preparation(rgb, self.index.name(number), self.crop)
        if zoom != 1:
            factor = max(zoom, self.crop / min(rgb.shape[:2]))
            size = round(rgb.shape[1] * factor), round(rgb.shape[0] * factor)
            rgb = np.asarray(Image.fromarray(rgb).resize(size, Image.Resampling.LANCZOS))
        self._cache[number, zoom] = rgb
        self._cache_room -= rgb.nbytes
        while self._cache_room < 0:
            self._cache_room += self._cache.popitem(last=False)[1].nbytes
        return rgb
