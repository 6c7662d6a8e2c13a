"""FFmpeg processes that stay alive between batches, since starting one takes longer than to score a batch of crops.

A filter such as libvmaf reports only when its graph is taken down, and FFmpeg does that when the size of its input
changes. So each batch ends with a blank frame that is a row higher or lower. That frame begins the next graph, which is
thus ready before the next batch comes.
"""

import os
import struct
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from proxiqa.io.ffmpeg import QUIET, Workspace, deadline, executable, get_args, graph_input
from proxiqa.io.ycbcr import Convention
from proxiqa.runtime.processes import Conversation, Workers

_MAX_IDLE = 8
_MAX_BATCHES = 2000  # for one process, in case a filter leaks

Key = tuple[Any, ...]


class _Kept:
    """Takes pairs as PPM pictures, one above the other, in the simplest container that states each frame's length."""

    def __init__(self, name: str, options: Mapping[str, str], convention: Convention, height: int, width: int) -> None:
        reading: dict[str, Any] = {"format": "ivf", "vcodec": "ppm", "threads": 1, "nofind_stream_info": None}
        halves = graph_input("pipe:0", **reading).filter_multi_output("split")
        inputs = [convention.convert(halves[half].filter("crop", width, height, 0, half * height)) for half in (0, 1)]
        graph = Workspace.join(inputs, name, **options).output("-", format="null", fps_mode="passthrough")
        self.conversation = Conversation(
            [executable(), *QUIET, "-filter_complex_threads", "1", *get_args(graph)], "FFmpeg"
        )
        self._size = height, width
        self._frames = self.batches = 0
        header = struct.pack("<4sHH4sHHIIII", b"DKIF", 0, 32, b"PPM ", width, 2 * height, 25, 1, 0, 0)
        self._unsent = header + self._frame()

    def _frame(self, *pair: np.ndarray) -> bytes:
        rows, width = 2 * self._size[0] + self.batches % 2, self._size[1]
        picture = b"P6 %d %d 255\n" % (width, rows) + b"".join(map(np.ndarray.tobytes, pair)).ljust(3 * width * rows)
        self._frames += 1
        return struct.pack("<IQ", len(picture), self._frames) + picture

    def ask(self, first: np.ndarray, second: np.ndarray, ending: bytes) -> bytes | None:
        frames, self._unsent = [self._unsent, *map(self._frame, first, second)], b""
        self.batches += 1
        return self.conversation.ask(b"".join([*frames, self._frame()]), ending, deadline(first.size / 3e6))


_lock = threading.Lock()
_idle: list[tuple[Key, _Kept]] = []
#: Whether a kept process may be tried. It may once a job has come before, and until a new process has failed at it.
_worthwhile: dict[Key, bool] = {}


def filter_log(
    name: str, options: Mapping[str, str], convention: Convention, first: np.ndarray, second: np.ndarray, ending: bytes
) -> bytes | None:
    """What a filter of two N×H×W×3 uint8 videos writes to ``/dev/stdout`` for one blank frame and then these.

    None if the caller must start a process of its own, which also tells what is wrong if anything is.
    """
    key = (os.getpid(), executable(), name, *options.items(), convention, first.shape[1:3])
    with _lock:
        if not _worthwhile.get(key):
            _worthwhile.setdefault(key, os.name == "posix")
            return None
        place = next((place for place, (own, _) in enumerate(_idle) if own == key), None)
        kept = None if place is None else _idle.pop(place)[1]
    kept = kept or _Kept(name, options, convention, *first.shape[1:3])
    answer = None
    try:
        answer = kept.ask(first, second, ending)
    finally:
        with _lock:
            _worthwhile[key] = answer is not None or kept.batches > 1
            if answer is None or kept.batches >= _MAX_BATCHES:
                kept.conversation.close()
            else:
                _idle.append((key, kept))
    release(_MAX_IDLE)
    return answer


def release(keep: int = 0, owner: Workers | None = None) -> None:
    """End the idle processes, or those of one ``owner``, but for the ``keep`` that had work last."""
    with _lock:
        chosen = [(key, kept) for key, kept in _idle if owner in (None, kept.conversation.owner)]
        for key, kept in chosen[: -keep or None]:
            _idle.remove((key, kept))
            if key[0] == os.getpid():  # and not its parent's
                kept.conversation.close()
