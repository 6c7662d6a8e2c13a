"""Downloading an open set, and making training pictures of it."""

import hashlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image

from proxiqa.data.open_sets import OpenSet
from proxiqa.errors import ProxiqaError
from proxiqa.io.archives import members
from proxiqa.io.downloads import downloaded
from proxiqa.io.files import write_bytes, write_text
from proxiqa.io.images import Picture, encode, read_picture
from proxiqa.runtime.parallel import parallel_map

_LEAST_SIDE = 224  # the recipes' crop
_LONGEST_PHOTO, _LARGEST_GRAPHIC = 1536, 4 * 10**6
_TILE = 448  # a tile's side is from this to twice this, so that a crop costs little decoding
# The mean step between neighbouring pixels, in 8-bit levels. Below it a tile is sky, blur or blank paper.
_LEAST_DETAIL = {"photos": 1.5, "graphics": 0.5}


def gather(source: OpenSet, data: Path) -> int:
    """Make ``source``'s folder, which appears only when it is whole. Returns the number of its pictures."""
    folder = data / source.folder
    archive = downloaded(source.archive.url, data / "downloads" / source.archive.name, source.archive.sha256)
    partial = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)

    def write(member: tuple[str, bytes]) -> int:
        files = list(_files(source.kind, *member))
        for name, content in files:
            write_bytes(partial / name, content, durable=False)
        return len(files)

    if not (count := sum(parallel_map(write, _distinct(source, archive), None, source.folder))):
        raise ProxiqaError(f"{archive} holds none of the pictures of {source.folder}; delete it and try again")
    write_text(partial / "CREDIT.txt", f"{source.credit}\n{source.archive.url}\n")
    partial.rename(folder)
    return count


def _distinct(source: OpenSet, archive: Path) -> Iterator[tuple[str, bytes]]:
    """Each member's name and bytes. Manuals repeat a picture in many languages, and a name in many folders."""
    pattern, seen = re.compile(f"/{source.members}$", re.IGNORECASE), set()
    for path, content in members(
        archive, lambda member: member.size < source.archive.too_large and bool(pattern.search(member.name))
    ):
        if (digest := hashlib.sha256(content).hexdigest()[:12]) not in seen:
            seen.add(digest)
            yield PurePosixPath(path).name if source.kind == "lossless" else digest, content


def _files(kind: str, name: str, content: bytes) -> Iterator[tuple[str, bytes]]:
    if kind == "lossless":
        yield name, content
        return
    try:
        picture = read_picture(Path(name), quiet=True, data=content)
    except ProxiqaError:  # a few pieces of clip art are past the limit of size
        return
    if kind == "graphics" and picture.samples[..., 0].size > _LARGEST_GRAPHIC:
        return
    for number, tile in enumerate(_tiles(_shrunk(picture) if kind == "photos" else _on_white(picture))):
        if min(tile.shape[:2]) >= _LEAST_SIDE and _detail(tile) >= _LEAST_DETAIL[kind]:
            yield f"{name}-{number}.png", encode(tile, "PNG", compress_level=1)


def _shrunk(photo: Picture) -> np.ndarray:
    """To half or less, which washes out JPEG's artefacts."""
    image = Image.fromarray(photo.rgb)
    factor = min(0.5, _LONGEST_PHOTO / max(image.size))
    return np.asarray(image.resize((int(image.width * factor), int(image.height * factor)), Image.Resampling.LANCZOS))


def _on_white(graphic: Picture) -> np.ndarray:
    image = Image.fromarray(graphic.rgb)
    if graphic.alpha is not None:
        image = Image.composite(image, Image.new("RGB", image.size, "white"), Image.fromarray(graphic.alpha))
    return np.asarray(image)


def _tiles(rgb: np.ndarray) -> list[np.ndarray]:
    rows, columns = (max(length // _TILE, 1) for length in rgb.shape[:2])
    return [tile for strip in np.array_split(rgb, rows) for tile in np.array_split(strip, columns, axis=1)]


def _detail(rgb: np.ndarray) -> float:
    return sum(float(np.abs(np.diff(rgb.astype(np.int16), axis=axis)).mean()) for axis in (0, 1)) / 2
