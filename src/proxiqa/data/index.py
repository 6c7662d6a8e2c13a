"""The list of a data set's files, kept small enough for millions of them."""

import heapq
import os
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

from proxiqa.errors import ProxiqaError
from proxiqa.io.files import walk
from proxiqa.io.images import SUFFIXES

_SAMPLE_TRAINING = ("astronaut.png", "motorcycle_left.png", "rocket.jpg", "ihc.png", "hubble_deep_field.jpg")
_SAMPLE_GREY = ("camera.png", "coins.png", "grass.png", "brick.png")
_SAMPLE_VALIDATION = ("chelsea.png", "coffee.png")


class FileIndex:
    """Paths in one buffer. A list of strings would be several times larger, and copied into every forked worker."""

    def __init__(self, files: Iterable[tuple[Path, str]]) -> None:
        self._roots: list[Path] = []
        self._root_of = array("H")
        self._names = bytearray()
        self._ends = array("Q", [0])
        for root, name in files:
            if not self._roots or root is not self._roots[-1]:
                self._roots.append(root)
            self._root_of.append(len(self._roots) - 1)
            self._names += os.fsencode(name)
            self._ends.append(len(self._names))

    def __len__(self) -> int:
        return len(self._root_of)

    def name(self, number: int) -> str:
        """The path below its root, which stays the same when the data set moves."""
        return os.fsdecode(bytes(self._names[self._ends[number] : self._ends[number + 1]]))

    def root(self, number: int) -> Path:
        return self._roots[self._root_of[number]]

    def path(self, number: int) -> Path:
        return self.root(number) / self.name(number)

    @property
    def digest(self) -> int:
        return zlib.crc32(self._names)


def name_hash(name: str) -> int:
    """A number for a file that depends on neither its folder's place nor its format."""
    return zlib.crc32(os.fsencode(name.rpartition(".")[0]))


def _below(folders: Iterable[Path]) -> Iterator[tuple[Path, str]]:
    return ((folder, name) for folder in folders for name in walk(folder, SUFFIXES))


def _first_by_hash(index: FileIndex, count: int) -> list[int]:
    return heapq.nsmallest(count, range(len(index)), key=lambda number: name_hash(index.name(number)))


def split(roots: Sequence[Path], layout: str, val_images: int) -> tuple[FileIndex, set[int], list[Path]]:
    """The files to train on, the numbers among them that are held out, and the validation images.

    ImageNet's ``val`` folder serves for validation if there is one. Otherwise a fifth of the files at most is held out.
    """
    if layout == "sample":
        package = find_spec("skimage")
        if package is None or package.origin is None:
            raise ProxiqaError("data=sample needs scikit-image, which carries the photos")
        folder = Path(package.origin).parent / "data"
        training = FileIndex((folder, name) for name in _SAMPLE_TRAINING + _SAMPLE_GREY)
        return training, set(), [folder / name for name in _SAMPLE_VALIDATION[:val_images]]
    for root in roots:
        if not root.is_dir():
            raise ProxiqaError(f"data.root={root} is not a folder")
    divided = [root for root in roots if layout == "imagenet" and (root / "train").is_dir()]
    training = FileIndex(_below(root / "train" if root in divided else root for root in roots))
    if not len(training):
        raise ProxiqaError(f"there are no images in {', '.join(map(str, roots))}")
    validation = FileIndex(_below(root / "val" for root in divided))
    if len(validation):
        return training, set(), [validation.path(number) for number in _first_by_hash(validation, val_images)]
    held_out = _first_by_hash(training, min(val_images, max(len(training) // 5, len(training) > 1)))
    return training, set(held_out), [training.path(number) for number in held_out]
