"""The user's anchor, from a YAML file: an encoder's commands, or pictures that are already decoded."""

import copy
import hashlib
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np

from proxiqa import __version__
from proxiqa.errors import ProxiqaError
from proxiqa.evaluation.coders import Coder, SettingRange
from proxiqa.evaluation.planar import RawFrame
from proxiqa.io.images import Picture, read_rgb, write_picture
from proxiqa.io.sheets import is_number, read_table, to_number
from proxiqa.io.ycbcr import Convention
from proxiqa.runtime import processes
from proxiqa.runtime.plugins import build, read_settings, stamps

_RAW = {
    f"yuv{chroma}p{suffix}": (chroma, depth) for chroma in ("444", "420") for suffix, depth in (("", 8), ("10le", 10))
}


def _fill(template: str, values: Mapping[str, object]) -> str:
    """In one pass, so that braces in a file's name stay text."""
    return re.sub(r"\{(\w+)\}", lambda found: str(values.get(found[1], found[0])), template)


def _check_size(rgb: np.ndarray, width: int, height: int, subject: object) -> np.ndarray:
    if rgb.shape[:2] != (height, width):
        raise ProxiqaError(f"{subject} is {rgb.shape[1]}×{rgb.shape[0]}, but its reference is {width}×{height}")
    return rgb


class _OwnAnchor(Coder):
    """Settings that are not all numbers are known by their places in the list."""

    is_anchor = True

    def __init__(self, name: str, settings: Sequence[float | str]) -> None:
        if not isinstance(settings, list) or len(settings) < 2 or len(set(settings)) < len(settings):
            raise ValueError("settings must be a list of two or more, all different")
        self.name = str(name)
        self._words = None if all(isinstance(each, int | float) for each in settings) else list(map(str, settings))
        self.settings = range(len(settings)) if self._words else settings  # type: ignore[assignment]

    def label(self, setting: float) -> str | float:
        return self._words[int(setting)] if self._words else setting


class CommandAnchor(_OwnAnchor):
    """Two programs, run without a shell. docs/evaluation.md describes the arguments."""

    def __init__(
        self,
        name: str,
        encode: Sequence[str],
        decode: Sequence[str],
        settings: Sequence[float | str],
        search: Sequence[float] | None = None,
        format: str = "png",
        colour: Mapping[str, Any] | None = None,
        suffix: str = ".bin",
        timeout: float = 3600,
    ) -> None:
        super().__init__(name, settings)
        for key, words, needed in (("encode", encode, "reference coded setting"), ("decode", decode, "coded decoded")):
            needed = [f"{{{each}}}" for each in needed.split()]  # type: ignore[assignment]
            if not isinstance(words, list) or not all(isinstance(word, str | int | float) for word in words):
                raise ValueError(f'{key} must be a list of words, with quotes around one like "{{coded}}"')
            if not all(each in " ".join(map(str, words)) for each in needed):
                raise ValueError(f"{key} must hold {' and '.join(needed)}")
            if not shutil.which(str(words[0])):
                raise ValueError(f"there is no program {words[0]}")
        if format not in ("png", "ppm", *_RAW):
            raise ValueError(f"format must be one of png, ppm, {', '.join(_RAW)}")
        if not re.fullmatch(r"\.\w+", suffix):
            raise ValueError("suffix must be like .bin")
        if search:
            self.setting_range = SettingRange(*map(float, search))
            if self._words or self.setting_range.step <= 0:
                raise ValueError("search must be [lowest, highest, step], of settings that are numbers")
        self._encode, self._decode = list(map(str, encode)), list(map(str, decode))
        self._suffix, self._timeout, self._raw = suffix, float(timeout), None
        self._picture_suffix = ".yuv" if format in _RAW else f".{format}"
        if format in _RAW:
            chroma, depth = _RAW[format]
            convention = Convention(range="full").but(colour)._replace(depth=depth)
            self._raw = RawFrame(chroma == "420", convention, multiple=8)  # HM's and VTM's least coding unit
        given = f"{format} in {self._raw.convention}" if self._raw else format
        self.description = f"{' '.join(self._encode)}; {' '.join(self._decode)}; through {given}"
        self._stamps = stamps([*self._encode, *self._decode])

    def _values(self, folder: str, setting: float, width: int, height: int) -> dict[str, Any]:
        width, height = self._raw.padded(width, height) if self._raw else (width, height)
        files = {name: Path(folder, name + self._picture_suffix) for name in ("reference", "decoded")}
        return files | {
            "coded": Path(folder, "coded" + self._suffix),
            "setting": self._word(setting),
            "width": width,
            "height": height,
        }

    def _word(self, setting: float) -> str:
        return self._words[int(setting)] if self._words else f"{setting:.10g}"

    def _run(self, words: list[str], values: Mapping[str, Any], result: str) -> Path:
        processes.run([_fill(word, values) for word in words], name=words[0], timeout=self._timeout)
        if not values[result].is_file() or not values[result].stat().st_size:
            raise ProxiqaError(f"{words[0]} wrote nothing to {{{result}}}")
        return values[result]

    def encode(self, rgb: np.ndarray, setting: float) -> bytes:
        with TemporaryDirectory(prefix="proxiqa-") as folder:
            values = self._values(folder, setting, rgb.shape[1], rgb.shape[0])
            if self._raw:
                values["reference"].write_bytes(self._raw.pack(rgb))
            else:
                write_picture(values["reference"], Picture(rgb))
            return self._run(self._encode, values, "coded").read_bytes()

    def decode(self, data: bytes, setting: float, width: int, height: int) -> np.ndarray:
        with TemporaryDirectory(prefix="proxiqa-") as folder:  # a new one, so the decoder has the coded file alone
            values = self._values(folder, setting, width, height)
            values["coded"].write_bytes(data)
            decoded = self._run(self._decode, values, "decoded")
            if self._raw:
                return self._raw.unpack(decoded.read_bytes(), width, height)
            return _check_size(read_rgb(decoded), width, height, "the decoded picture")

    def identity(self, setting: float) -> str:
        return f"{self.description} {self._suffix} {self._word(setting)} {self._stamps} {__version__}"


class DecodedAnchor(_OwnAnchor):
    """Pictures that were decoded elsewhere, with their coded files or a sheet of those files' sizes."""

    timed = False

    def __init__(
        self, name: str, decoded: str, settings: Sequence[float | str], coded: str = "", sizes: str = ""
    ) -> None:
        super().__init__(name, settings)
        if bool(coded) == bool(sizes):
            raise ValueError("give either coded, the coded files, or sizes, a sheet of their bytes")
        for pattern in filter(None, (decoded, coded)):
            if "{setting}" not in pattern or "{image}" not in pattern:
                raise ValueError(f"{pattern} must hold {{setting}} and {{image}}")
        self._decoded, self._coded, self._sheet, self._image = decoded, coded, sizes, ""
        self._sizes = _read_sizes(Path(sizes).expanduser()) if sizes else {}
        self.description = f"already decoded, in {decoded}; sizes from {coded or sizes}"

    def for_image(self, name: str) -> Self:
        bound = copy.copy(self)
        bound._image = name
        return bound

    def _file(self, pattern: str, setting: float) -> Path:
        values = {"setting": self.label(setting), "image": _stem(self._image)}
        if not (path := Path(_fill(pattern, values)).expanduser()).is_file():
            raise ProxiqaError(f"{self.name} has no file {path}")
        return path

    def _bytes(self, setting: float) -> int:
        if self._coded:
            size = self._file(self._coded, setting).stat().st_size
        else:
            keys = ((_plain(str(self.label(setting))), image) for image in (self._image, _stem(self._image)))
            size = next((self._sizes[key] for key in keys if key in self._sizes), 0)
        if not size:
            raise ProxiqaError(f"{self._coded or self._sheet} has no size for {self._image} at {self.label(setting)}")
        return size

    def encode(self, rgb: np.ndarray, setting: float) -> bytes:
        return self._bytes(setting).to_bytes(8)

    def size(self, data: bytes) -> int:
        return int.from_bytes(data)

    def decode(self, data: bytes, setting: float, width: int, height: int) -> np.ndarray:
        path = self._file(self._decoded, setting)
        return _check_size(read_rgb(path), width, height, path)

    def identity(self, setting: float) -> str:
        return f"{hashlib.sha256(self._file(self._decoded, setting).read_bytes()).hexdigest()} {self._bytes(setting)}"


def _stem(name: str) -> str:
    return Path(name).with_suffix("").as_posix()


def _plain(setting: str) -> str | float:
    """So that a spreadsheet's 25.0 or 0,5 is the YAML file's 25 or 0.5."""
    return to_number(setting) if is_number(setting) else setting


def _read_sizes(path: Path) -> dict[tuple[str | float, str], int]:
    columns = (["setting"], ["image"], ["bytes"])
    table = read_table(path, None, *columns)
    setting, image, size = map(table.need, columns)
    sizes: dict[tuple[str | float, str], int] = {}
    for row, own, name, number in zip(table.rows, table.texts(setting), table.texts(image), table.numbers(size)):
        if number < 1 or number % 1:
            raise table.error(row, size, "is no whole number of bytes")
        if sizes.setdefault((_plain(own), name.replace("\\", "/")), int(number)) != number:
            raise table.error(row, size, f"is a second size for {name} at {own}")
    return sizes


def load_own_anchor(path: Path) -> Coder:
    settings = {"name": path.stem, **read_settings(path, f"the anchor {path}")}
    if ("encode" in settings) == ("decoded" in settings):
        raise ProxiqaError(f"{path} must have either `encode` and `decode`, or `decoded`")
    return build(CommandAnchor if "encode" in settings else DecodedAnchor, settings, path)
