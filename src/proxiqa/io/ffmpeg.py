"""The only place that finds or starts FFmpeg."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import imageio_ffmpeg
import numpy as np

# ffmpeg-python's parts by their own names: another package called ffmpeg, which cvvdp installs, empties its __init__.
from ffmpeg._ffmpeg import input as graph_input
from ffmpeg._ffmpeg import merge_outputs as merge_outputs
from ffmpeg._filters import filter as graph_filter
from ffmpeg._run import get_args

from proxiqa.errors import ProxiqaError, UnavailableError
from proxiqa.io.limits import MAX_PIXELS
from proxiqa.runtime import processes

QUIET = ["-hide_banner", "-nostdin", "-nostats", "-loglevel", "error"]


def executable() -> str:
    """The FFmpeg named by ``PROXIQA_FFMPEG``, or else the one in ``imageio-ffmpeg``."""
    named = os.environ.get("PROXIQA_FFMPEG")
    try:
        found = shutil.which(named or imageio_ffmpeg.get_ffmpeg_exe())
    except RuntimeError:
        found = None
    if found is None:
        cause = f"PROXIQA_FFMPEG={named} is not a program" if named else "imageio-ffmpeg has no FFmpeg for this system"
        raise ProxiqaError(f"{cause}; set PROXIQA_FFMPEG to an FFmpeg built with libvmaf")
    return str(Path(found).absolute())


def deadline(megapixels: float) -> float:
    text = os.environ.get("PROXIQA_FFMPEG_TIMEOUT")
    try:
        return float(text) if text else 60 + 10 * megapixels
    except ValueError:
        raise ProxiqaError(f"PROXIQA_FFMPEG_TIMEOUT={text} is not a number of seconds") from None


@cache
def _ask(program: str, option: str) -> str:
    return processes.run([program, "-hide_banner", option], name="FFmpeg", timeout=deadline(0)).decode(errors="replace")


def version() -> str:
    return _ask(executable(), "-version").partition(" Copyright")[0].removeprefix("ffmpeg version ")


def has(component: str, listing: str) -> bool:
    """Whether FFmpeg names ``component`` among its ``filters``, ``encoders`` or ``decoders``."""
    return component in _ask(executable(), f"-{listing}").split()


def lacking(what: str) -> UnavailableError:
    cure = (
        "unset PROXIQA_FFMPEG, or name a fuller build there"
        if os.environ.get("PROXIQA_FFMPEG")
        else "name a fuller build in PROXIQA_FFMPEG"
    )
    return UnavailableError(f"the FFmpeg at {executable()} was built without {what}; {cure}")


def require(component: str, listing: str) -> None:
    if not has(component, listing):
        raise lacking(component)


class Workspace:
    """A scratch folder that FFmpeg runs in. Graphs name only our own files there, so no path needs escaping."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def raw(self, name: str, data: bytes | memoryview, width: int, height: int, pixel_format: str) -> Any:
        """An ffmpeg-python input that reads ``data`` as raw video."""
        (self.folder / name).write_bytes(data)
        return graph_input(name, format="rawvideo", pix_fmt=pixel_format, s=f"{width}x{height}", threads=1)

    def coded(self, name: str, data: bytes | None = None, **options: Any) -> Any:
        """An input that reads a coded file: ``data``, or the one that an earlier run wrote."""
        if data is not None:
            (self.folder / name).write_bytes(data)
        return graph_input(name, **options)

    @staticmethod
    def join(inputs: list[Any], name: str, **options: Any) -> Any:
        """A filter of several inputs."""
        return graph_filter(inputs, name, **options)

    def frames(self, name: str, frames: np.ndarray) -> Any:
        """An input that reads N×H×W×3 uint8 RGB as one video."""
        return self.raw(name, np.ascontiguousarray(frames).data, frames.shape[2], frames.shape[1], "rgb24")

    def run(self, graph: Any, *, megapixels: float) -> bytes:
        """Run an ffmpeg-python graph. ``megapixels`` measures the work, which sets the deadline."""
        arguments = [executable(), *QUIET, "-y", "-filter_complex_threads", "1", *get_args(graph)]
        return processes.run(arguments, name="FFmpeg", timeout=deadline(megapixels), folder=self.folder)


@contextmanager
def streamed(
    graph: Any, name: str, remarks: list[str], folder: Path | None = None, level: str = "warning"
) -> Iterator[Callable[[int], bytes]]:
    """Run a graph of any length, for a block that reads its output to the end. ``remarks`` then has FFmpeg's log."""
    arguments = [executable(), *QUIET, "-y", "-loglevel", f"level+{level}", *get_args(graph)]
    with processes.stream(arguments, name=name, timeout=deadline(0), remarks=remarks, folder=folder) as read:
        yield read


@contextmanager
def workspace() -> Iterator[Workspace]:
    with TemporaryDirectory(prefix="proxiqa-") as folder:
        yield Workspace(Path(folder))


def first_frames(data: bytes, count: int) -> list[bytes]:
    """The first ``count`` frames of a JPEG XL or Y4M file, or all if it has fewer, as PNG files."""
    with workspace() as space:
        source = space.coded(
            "source", data, format_whitelist="jpegxl_pipe,jpegxl_anim,yuv4mpegpipe", max_pixels=MAX_PIXELS
        )
        scaling = "bicubic+accurate_rnd+full_chroma_int"
        graph = source.output("%d.png", vframes=count, compression_level=0, sws_flags=scaling, fps_mode="passthrough")
        # Without -xerror, FFmpeg never gets past a truncated JPEG XL file.
        space.run(graph.global_args("-xerror"), megapixels=MAX_PIXELS / 1e7)
        frames = [path.read_bytes() for path in sorted(space.folder.glob("*.png"))]
    if not frames:
        raise ProxiqaError("it is truncated: it holds no whole frame")
    return frames
