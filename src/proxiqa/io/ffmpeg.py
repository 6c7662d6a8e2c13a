"""The only place that finds or starts FFmpeg."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import ffmpeg
import imageio_ffmpeg
import numpy as np

from proxiqa.errors import ProxiqaError
from proxiqa.io.limits import check_size
from proxiqa.runtime import processes

_QUIET = ["-hide_banner", "-nostdin", "-nostats", "-loglevel", "error"]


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


def _timeout(megapixels: float) -> float:
    text = os.environ.get("PROXIQA_FFMPEG_TIMEOUT")
    try:
        return float(text) if text else 60 + 10 * megapixels
    except ValueError:
        raise ProxiqaError(f"PROXIQA_FFMPEG_TIMEOUT={text} is not a number of seconds") from None


@cache
def _ask(program: str, option: str) -> str:
    return processes.run([program, "-hide_banner", option], name="FFmpeg", timeout=_timeout(0)).decode(errors="replace")


def version() -> str:
    return _ask(executable(), "-version").partition(" Copyright")[0].removeprefix("ffmpeg version ")


def require(component: str, listing: str) -> None:
    """Refuse an FFmpeg that does not name ``component`` among its ``filters`` or ``encoders``."""
    if component not in _ask(executable(), f"-{listing}").split():
        raise ProxiqaError(
            f"the FFmpeg at {executable()} was built without {component}; "
            "name another in PROXIQA_FFMPEG, or unset that to use the bundled one"
        )


class Workspace:
    """A scratch folder that FFmpeg runs in. Graphs name only our own files there, so no path needs escaping."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def raw(self, name: str, data: bytes | memoryview, width: int, height: int, pixel_format: str) -> Any:
        """An ffmpeg-python input that reads ``data`` as raw video."""
        (self.folder / name).write_bytes(data)
        return ffmpeg.input(name, format="rawvideo", pix_fmt=pixel_format, s=f"{width}x{height}", threads=1)

    def frames(self, name: str, frames: np.ndarray) -> Any:
        """An input that reads N×H×W×3 uint8 RGB as one video."""
        return self.raw(name, np.ascontiguousarray(frames).data, frames.shape[2], frames.shape[1], "rgb24")

    def run(self, graph: Any, *, megapixels: float) -> bytes:
        """Run an ffmpeg-python graph. ``megapixels`` measures the work, which sets the deadline."""
        arguments = [executable(), *_QUIET, "-y", "-filter_complex_threads", "1", *ffmpeg.get_args(graph)]
        return processes.run(arguments, name="FFmpeg", timeout=_timeout(megapixels), folder=self.folder)


@contextmanager
def workspace() -> Iterator[Workspace]:
    with TemporaryDirectory(prefix="proxiqa-") as folder:
        yield Workspace(Path(folder))


def video_frames(path: Path) -> Iterator[np.ndarray]:
    """Each frame of a video as upright H×W×3 uint8 RGB, one at a time."""
    source = ffmpeg.input(f"file:{path.absolute()}", protocol_whitelist="file")
    graph = source["v:0"].output("-", format="image2pipe", vcodec="ppm", pix_fmt="rgb24", fps_mode="passthrough")
    arguments = [executable(), *_QUIET, *ffmpeg.get_args(graph)]
    with processes.stream(arguments, name=f"reading {path}, FFmpeg", timeout=_timeout(0)) as read:
        header = b""
        while header.count(b"\n") < 3 and (byte := read(1)):
            header += byte
        if not header:
            raise ProxiqaError(f"{path} holds no frames")
        width, height = map(int, header.split()[1:3])
        check_size(width, height)
        size = 3 * width * height
        frame = read(size)
        while len(frame) >= size:
            yield np.frombuffer(frame[-size:], np.uint8).reshape(height, width, 3)
            frame = read(len(header) + size)  # FFmpeg scales later frames to the size of the first
