"""Cutting tubes that follow the motion from a source and from its libaom encodes."""

import io
import zlib
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from proxiqa.errors import ProxiqaError
from proxiqa.io.ffmpeg import require, workspace
from proxiqa.io.files import write_bytes
from proxiqa.metrics.block_weights import RULES
from proxiqa.sensitivity.clips import LENGTH, SIDE, clips, lumas

INDEX, CHOSEN = "tubes.csv", "chosen.csv"
#: ``mse`` is of luma; the rules' columns are that error with their weights, which see the whole frame.
COLUMNS = ("content", "level", "mse", *RULES, "quantizer", "source", "frame", "x", "y")

_SEARCH = 12  # pixels from one frame to the next
_STILLNESS = 0.02  # levels of error that a pixel of movement must save, so that flat areas stay put
_ENCODER_SLOWNESS = 30


def tube_file(folder: Path, content: str) -> Path:
    """It holds (1 + levels)×T×64×64×3 uint8, starting with the reference."""
    return folder / "tubes" / f"{content}.npy"


def av1(clip: np.ndarray, quantizer: int) -> np.ndarray:
    """The clip after libaom at one quantizer for all its frames."""
    require("libaom-av1", "encoders")
    rate = {"crf": quantizer, "qmin": quantizer, "qmax": quantizer, "b:v": 0}
    effort = {"usage": "allintra" if len(clip) == 1 else "good", "cpu-used": 6, "tune": "psnr", "threads": 1}
    with workspace() as space:
        coded = space.frames("clip", clip).output("coded.ivf", vcodec="libaom-av1", pix_fmt="yuv444p", **rate, **effort)
        space.run(coded, megapixels=_ENCODER_SLOWNESS * clip.size / 3e6)
        raw = space.run(
            space.coded("coded.ivf").output("-", format="rawvideo", pix_fmt="rgb24"), megapixels=clip.size / 3e6
        )
    return np.frombuffer(raw, np.uint8).reshape(clip.shape)


def follow(frames: np.ndarray, top: int, left: int) -> list[tuple[int, int]]:
    """A block's place in each of T×H×W frames, by a full search for the least absolute difference."""
    places = [(top, left)]
    for before, after in pairwise(frames):
        block = before[top : top + SIDE : 2, left : left + SIDE : 2]
        first_row, first_column = max(top - _SEARCH, 0), max(left - _SEARCH, 0)
        area = after[first_row : top + SIDE + _SEARCH, first_column : left + SIDE + _SEARCH]
        costs = np.abs(sliding_window_view(area, (SIDE, SIDE))[:, :, ::2, ::2] - block).mean(axis=(2, 3))
        rows, columns = np.indices(costs.shape) + np.array([first_row, first_column])[:, None, None]
        best = (costs + _STILLNESS * np.hypot(rows - top, columns - left)).argmin()
        top, left = int(rows.flat[best]), int(columns.flat[best])
        places.append((top, left))
    return places


def _cut(frames: np.ndarray, places: list[tuple[int, int]]) -> np.ndarray:
    return np.stack([frame[top : top + SIDE, left : left + SIDE] for frame, (top, left) in zip(frames, places)])


def cut_tubes(
    path: Path, source: str, stem: str, folder: Path, quantizers: Sequence[int], count: int
) -> Iterator[list]:
    """Write ``count`` tubes from every clip of a source, and give their rows of the index."""
    random = np.random.default_rng(zlib.crc32(stem.encode()))
    for number, clip in enumerate(clips(path)):
        if number and len(clip) < LENGTH:
            continue
        rows, columns = (length // SIDE for length in clip.shape[1:3])
        if not rows or not columns:
            raise ProxiqaError(f"{path} is smaller than a tube of {SIDE}×{SIDE}")
        reference = lumas(clip)
        cells = sorted(random.permutation(rows * columns)[:count].tolist())
        tracks = [follow(reference[:, 0].numpy(), cell // columns * SIDE, cell % columns * SIDE) for cell in cells]
        previous = reference[[0, *range(len(clip) - 1)]]
        weights = [rule(reference, previous).of_pixels(*clip.shape[1:3])[:, 0].numpy() for rule in RULES.values()]
        versions = [[_cut(clip, track)] for track in tracks]
        for quantizer in quantizers:
            decoded = av1(clip, quantizer)
            for tube, track in zip(versions, tracks):
                tube.append(_cut(decoded, track))
        for tube, track in zip(versions, tracks):
            (top, left), frame = track[0], number * LENGTH
            content = f"{stem}_f{frame}_x{left}_y{top}"
            buffer = io.BytesIO()
            np.save(buffer, np.stack(tube))
            write_bytes(tube_file(folder, content), buffer.getvalue(), durable=False)
            for level, quantizer in enumerate(quantizers, 1):
                error = (lumas(tube[level]) - lumas(tube[0]))[:, 0].square().numpy()
                errors = [error.mean(), *((error * _cut(each, track)).mean() for each in weights)]
                yield [content, level, *map(float, errors), quantizer, source, frame, left, top]
