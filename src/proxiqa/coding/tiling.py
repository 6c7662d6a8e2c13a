"""Coding a picture of any size in bounded memory and linear time.

The transforms run on tiles that overlap by their receptive field, so the result is that of one pass and has no seams.
The latent is entropy-coded in sections that do not refer to each other.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor

from proxiqa.codecs.base import Codec
from proxiqa.codecs.entropy.symbols import SymbolReader, SymbolWriter
from proxiqa.errors import ProxiqaError
from proxiqa.io.images import to_pixels, to_tensor

TILE = 768  # pixels; a matter of memory only
SECTION = 2048  # pixels; part of the file format
_SAMPLE = 256  # pixels

Window = tuple[slice, slice]


def latent_size(codec: Codec, width: int, height: int) -> tuple[int, int]:
    """Rows and columns of the latent of a padded picture."""
    return (height + -height % codec.alignment) // codec.stride, (width + -width % codec.alignment) // codec.stride


def _windows(size: tuple[int, ...], step: int) -> Iterator[Window]:
    for top in range(0, size[0], step):
        for left in range(0, size[1], step):
            yield slice(top, min(top + step, size[0])), slice(left, min(left + step, size[1]))


def _tiles(codec: Codec, size: tuple[int, ...]) -> Iterator[tuple[Window, Window, Window]]:
    """In latent positions: each tile, the tile with its halo, and the tile's place within that."""
    halo = codec.halo // codec.stride
    for tile in _windows(size, TILE // codec.stride):
        outer = [slice(max(span.start - halo, 0), min(span.stop + halo, end)) for span, end in zip(tile, size)]
        inner = [slice(span.start - wide.start, span.stop - wide.start) for span, wide in zip(tile, outer)]
        yield tile, (outer[0], outer[1]), (inner[0], inner[1])


def _in_pixels(window: Window, codec: Codec) -> Window:
    rows, columns = (slice(span.start * codec.stride, span.stop * codec.stride) for span in window)
    return rows, columns


def _paste(whole: Tensor | None, size: tuple[int, ...], window: Window, part: Tensor) -> Tensor:
    if whole is None:
        whole = torch.empty(1, part.shape[1], *size, memory_format=torch.channels_last)
    whole[:, :, *window] = part
    return whole


def sample(rgb: np.ndarray) -> Tensor:
    """N×3×h×w crops that stand for a picture: all of it, or of a large one 4×4 that are evenly spread."""
    spans = [
        [slice(None)]
        if length <= 4 * _SAMPLE
        else [slice(start, start + _SAMPLE) for start in range(0, length - _SAMPLE + 1, (length - _SAMPLE) // 3)]
        for length in rgb.shape[:2]
    ]
    return to_tensor(np.stack([rgb[window] for window in product(*spans)]))


def analyse(codec: Codec, rgb: np.ndarray, quality: float) -> Tensor:
    """y = g_a(x): the 1×C×h×w latent of an H×W×3 uint8 picture, on the CPU."""
    device = next(codec.parameters()).device
    size = latent_size(codec, rgb.shape[1], rgb.shape[0])
    latent = None
    for tile, outer, inner in _tiles(codec, size):
        rows, columns = _in_pixels(outer, codec)
        part = rgb[rows, columns]
        missing = (rows.stop - rows.start - part.shape[0], columns.stop - columns.start - part.shape[1])
        if any(missing):
            part = np.pad(part, ((0, missing[0]), (0, missing[1]), (0, 0)), mode="edge")
        values = codec.analyse(to_tensor(part).to(device), torch.tensor([quality], device=device))
        if not values.sum().isfinite():
            raise ProxiqaError("the model gives NaN or infinite values for this image")
        latent = _paste(latent, size, tile, values[:, :, *inner])
    assert latent is not None
    return latent


def synthesise(codec: Codec, latent: Tensor, quality: float, width: int, height: int) -> np.ndarray:
    """x_hat = g_s(y_hat): the H×W×3 uint8 picture of a quantised latent."""
    device = next(codec.parameters()).device
    rgb = np.empty((latent.shape[2] * codec.stride, latent.shape[3] * codec.stride, 3), np.uint8)
    for tile, outer, inner in _tiles(codec, latent.shape[2:]):
        images = codec.synthesise(latent[:, :, *outer].to(device), torch.tensor([quality], device=device))
        rgb[_in_pixels(tile, codec)] = to_pixels(images[:, :, *_in_pixels(inner, codec)])[0]
    return rgb[:height, :width]


def write(codec: Codec, latent: Tensor, quality: float, writer: SymbolWriter) -> None:
    """Entropy-code the latent y, and turn it in place into the y_hat that the decoder will have."""
    for number, section in enumerate(_windows(latent.shape[2:], SECTION // codec.stride)):
        if number:
            writer.write_check()
        latent[:, :, *section] = codec.write(latent[:, :, *section], quality, writer)


def read(codec: Codec, size: tuple[int, int], quality: float, reader: SymbolReader) -> Tensor:
    latent = None
    for rows, columns in _windows(size, SECTION // codec.stride):
        part = codec.read(rows.stop - rows.start, columns.stop - columns.start, quality, reader)
        if (rows.stop, columns.stop) != size:
            reader.read_check()  # so a header that lies about the size costs one section of time and memory
        latent = _paste(latent, size, (rows, columns), part)
    assert latent is not None
    return latent
