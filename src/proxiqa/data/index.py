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
_TRAINING, _VALIDATION, _TEST = ("train", "training"), ("val", "valid", "validation"), ("test", "testing")


class FileIndex:
    """Paths in one buffer. A list of strings would be several times larger, and copied into every forked worker."""

    def __init__(self, files: Iterable[tuple[Path, str]]) -> None:
        self.roots: list[Path] = []
        self._root_of = array("H")
        self._names = bytearray()
        self._ends = array("Q", [0])
        for root, name in files:
            if not self.roots or root is not self.roots[-1]:
                self.roots.append(root)
            self._root_of.append(len(self.roots) - 1)
            self._names += os.fsencode(name)
            self._ends.append(len(self._names))

    def __len__(self) -> int:
        return len(self._root_of)

    def name(self, number: int) -> str:
        """The path below its root, which stays the same when the data set moves."""
        return os.fsdecode(bytes(self._names[self._ends[number] : self._ends[number + 1]]))

    def root(self, number: int) -> Path:
        return self.roots[self._root_of[number]]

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


def _parts(root: Path, names: Sequence[str]) -> list[Path]:
    return sorted(folder for folder in root.iterdir() if folder.name.lower() in names and folder.is_dir())


def split(
    roots: Sequence[Path], layout: str, val_images: int, val_roots: Sequence[Path] = ()
) -> tuple[FileIndex, set[int], list[Path]]:
    """The files to train on, the numbers among them that are held out, and the validation images.

    Of a root that is divided into ``train`` and ``val`` or ``test``, only the first is trained on. Validation uses
    ``val_roots``, or else such ``val`` folders, or else a fifth of the training files at most.
    """
    for key, root in (*(("root", root) for root in roots), *(("val_root", root) for root in val_roots)):
        if not root.is_dir():
            raise ProxiqaError(f"data.{key}={root} is not a folder")
    divided = [
        root
        for root in roots
        if _parts(root, _TRAINING) and (layout == "imagenet" or _parts(root, _VALIDATION + _TEST))
    ]
    validation = FileIndex(_below(val_roots or (part for root in divided for part in _parts(root, _VALIDATION))))
    if val_roots and not len(validation):
        raise ProxiqaError(f"there are no images in data.val_root={', '.join(map(str, val_roots))}")
    chosen = [validation.path(number) for number in _first_by_hash(validation, val_images)]
    if layout == "sample":
        folder = sample_folder()
        training = FileIndex((folder, name) for name in _SAMPLE_TRAINING + _SAMPLE_GREY)
        return training, set(), chosen or [folder / name for name in _SAMPLE_VALIDATION[:val_images]]
    folders = [part for root in roots for part in (_parts(root, _TRAINING) if root in divided else [root])]
    training = FileIndex(file for folder in folders for file in _outside(folder, val_roots))
    if not len(training):
        raise ProxiqaError(f"there are no images to train on in {', '.join(map(str, roots))}")
    if len(validation):
        return training, set(), chosen
    held_out = _first_by_hash(training, min(val_images, max(len(training) // 5, len(training) > 1)))
    return training, set(held_out), [training.path(number) for number in held_out]


def _outside(folder: Path, val_roots: Sequence[Path]) -> Iterator[tuple[Path, str]]:
    """The files below ``folder``, without those of a validation folder inside it."""
    inside = (
        each.resolve().relative_to(folder.resolve())
        for each in val_roots
        if each.resolve().is_relative_to(folder.resolve())
    )
    prefixes = tuple("".join(f"{part}/" for part in each.parts) for each in inside)
    return (file for file in _below([folder]) if not file[1].startswith(prefixes))


def sample_folder() -> Path:
    package = find_spec("skimage")
    if package is None or package.origin is None:
        raise ProxiqaError("data=sample needs scikit-image, which carries the photos")
    return Path(package.origin).parent / "data"
