"""Pictures as they were read from files, which metrics turn into floats only as far as they need them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.comparison import comparable
from proxiqa.io.images import Picture, read_picture, to_tensor
from proxiqa.io.ycbcr import Convention
from proxiqa.io.yuv import Yuv, common_layout, convert, is_y4m, read_y4m
from proxiqa.metrics.colour import Planes


@dataclass(frozen=True)
class Frames:
    """N×H×W×3 uint8 RGB and, of a YUV file, the planes that it was made from."""

    rgb: np.ndarray
    yuv: Yuv | None = None
    #: If they are clips one after another, the frames of each.
    clip: int = 0
    #: Where its floats are made.
    device: str = "cpu"

    def __len__(self) -> int:
        return len(self.rgb)

    def __iter__(self) -> Iterator["Frames"]:
        """Each clip, or each still."""
        length = self.clip or 1
        for frames in (slice(at, at + length) for at in range(0, len(self), length)):
            yield replace(self, rgb=self.rgb[frames], yuv=self.yuv and self.yuv.part(frames))

    def images(self) -> Tensor:
        """N×3×H×W RGB in [0, 1]."""
        return to_tensor(self.rgb).to(self.device)

    def planes(self, convention: Convention) -> Planes:
        """A YUV file's own, or else those of the RGB."""
        if self.yuv is None:
            return Planes.of_rgb(self.images(), convention)
        samples, (_, depth, full_range) = self.yuv.planes(), self.yuv.layout

        def plane(index: int) -> Tensor:
            return torch.from_numpy(samples[index][:, None].astype(np.float32)).to(self.device).div_(2 ** (depth - 8))

        return Planes(plane, depth, full_range, len(samples))


def read_pair(reference: Path, distorted: Path, page: int | None = None, bit_depth: int | None = None) -> list[Frames]:
    """Two files in one colour space and, if either is YUV, one layout. With transparency there are two backgrounds."""
    paths = (reference, distorted)
    read = {path: _read(path, page, bit_depth) for path in dict.fromkeys(paths)}
    pictures, planes = zip(*(read[path] for path in paths))
    pixels = comparable(*pictures)
    if not any(planes) or len(pixels[0]) > 1:
        return [Frames(rgb) for rgb in pixels]
    layout, pair = common_layout(*(yuv.layout for yuv in planes if yuv)), []
    for path, rgb, yuv in zip(paths, pixels, planes):
        if yuv is None or yuv.layout != layout:
            warn(f"{path} is converted to {layout.pixel_format} in {layout.range} range, to match the other file")
            yuv = convert(yuv or rgb, layout)
        pair.append(Frames(rgb, yuv))
    return pair


def _read(path: Path, page: int | None, bit_depth: int | None) -> tuple[Picture, Yuv | None]:
    """``page`` is only for a file of several, so that a TIFF's page can be set against a PNG."""
    read = partial(read_picture, path, bit_depth=bit_depth, quiet=is_y4m(path))  # its notes are of the RGB alone
    try:
        return read(whole=True), read_y4m(path)
    except ProxiqaError:
        if page is None:
            raise
        return read(page=page), read_y4m(path, page - 1)
