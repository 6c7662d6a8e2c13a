"""Videos and stills as short runs of frames, so that memory does not grow with a video's length."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.io.files import walk
from proxiqa.io.images import SUFFIXES, read_rgb, to_tensor
from proxiqa.io.video import VIDEO_SUFFIXES, video_frames
from proxiqa.metrics.colour import luma

#: The side of a tube in pixels, and its length in frames.
SIDE, LENGTH = 64, 12


def is_still(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES - VIDEO_SUFFIXES


def find_sources(path: Path) -> dict[str, Path]:
    """One file, or the videos and images below a folder, by name."""
    if not path.exists():
        raise ProxiqaError(f"there is no file or folder {path}")
    found = (
        {name: path / name for name in walk(path, SUFFIXES | VIDEO_SUFFIXES)} if path.is_dir() else {path.name: path}
    )
    if not found:
        raise ProxiqaError(f"there are no videos or images in {path}")
    return found


def clips(path: Path) -> Iterator[np.ndarray]:
    """T×H×W×3 frames: a still's one, or a video's next twelve, and fewer at its end."""
    frames = iter([read_rgb(path)]) if is_still(path) else video_frames(path)
    while clip := list(islice(frames, LENGTH)):
        yield np.stack(clip)


def lumas(clip: np.ndarray) -> Tensor:
    """T×1×H×W, made a frame at a time."""
    return torch.cat([luma(to_tensor(frame)) for frame in clip])
