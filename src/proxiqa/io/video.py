"""Videos in any format that FFmpeg reads, one frame at a time, so that memory does not grow with their length."""

import math
import re
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.ffmpeg import graph_input, streamed, workspace
from proxiqa.io.limits import check_size
from proxiqa.io.yuv import SUBSAMPLING, Layout, is_y4m, y4m_has_more_frames

RAW_SUFFIX = ".yuv"
VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".y4m", ".ivf", ".ts", ".m2ts", ".mts", ".mpg", ".mxf"}
)
# What FFmpeg says of a file that ends too soon, before it exits as if all were well.
_CUT_OFF = re.compile(r"partial file|ended prematurely|^(?!.*mpegts).*Packet corrupt")
_LAYOUTS = {
    layout.pixel_format: layout
    for layout in (Layout(chroma, depth, False) for chroma, depth in product(SUBSAMPLING, (8, 10, 12, 16)))
    if layout.depth == 8 or layout.chroma in ("mono", "420", "422", "444")
}
_MATRICES = {"bt709": "bt709", "bt470bg": "bt601", "smpte170m": "bt601", "bt2020nc": "bt2020"}
_FIRST_FRAME = re.compile(r" fmt:(\w+) .*? s:(\d+)x(\d+) .*?color_range:(\w+) color_space:(\w+)", re.DOTALL)


@dataclass(frozen=True)
class Video:
    """What its first frame says of a video. None stands for what it leaves unsaid."""

    path: Path
    width: int
    height: int
    #: The planar one that is nearest to its own, with the range that FFmpeg would assume.
    layout: Layout
    states_range: bool
    matrix: str | None
    rate: Fraction | None
    is_rgb: bool
    #: FFmpeg's options for reading it.
    options: dict[str, str]

    def stream(self) -> Any:
        return _stream(self.path, self.options)


def _stream(path: Path, options: dict[str, str]) -> Any:
    return graph_input(f"file:{path.absolute()}", protocol_whitelist="file", **options)["v:0"]


def is_raw(path: Path) -> bool:
    return path.suffix.lower() == RAW_SUFFIX


def open_video(path: Path, size: tuple[int, int] | None = None, pixel_format: str | None = None) -> Video:
    """``size`` and ``pixel_format`` are for a raw file."""
    options = _raw_options(path, size, pixel_format) if is_raw(path) else {}
    shown = _stream(path, options).filter("showinfo", checksum=0)
    planar = shown.filter("format", "|".join(_LAYOUTS)).filter("showinfo", checksum=0)
    graph, remarks = planar.output("-", format="null", vframes=1), list[str]()
    try:
        with streamed(graph, "FFmpeg", remarks, level="info") as read:
            read(1)
    except ProxiqaError as error:
        causes = [remark.rpartition("] ")[2] for remark in remarks if re.search(r"\[(error|fatal)\]", remark)]
        raise ProxiqaError(f"cannot read {path} as a video: {causes[0] if causes else error}") from error
    log = "\n".join(remark for remark in remarks if remark.startswith("[Parsed_showinfo"))
    if len(found := _FIRST_FRAME.findall(log)) < 2:
        raise ProxiqaError(f"{path} holds no frames")
    (own_format, width, height, levels, space), (planar_format, *_) = found[:2]
    check_size(int(width), int(height))
    layout, is_rgb = _LAYOUTS[planar_format], bool(re.search("rgb|bgr|gbr|pal", own_format))
    full_range = not is_rgb and (levels == "pc" or (levels == "unknown" and layout.chroma == "mono"))
    rate = None if is_raw(path) else re.search(r"frame_rate: ([1-9]\d*/[1-9]\d*)", log)
    return Video(
        path,
        int(width),
        int(height),
        layout._replace(full_range=full_range),
        states_range=levels != "unknown" and not is_rgb,
        matrix=_MATRICES.get(space),
        rate=Fraction(rate[1]) if rate else None,
        is_rgb=is_rgb,
        options=options,
    )


def _raw_options(path: Path, size: tuple[int, int] | None, pixel_format: str | None) -> dict[str, str]:
    if size is None or pixel_format is None:
        raise ProxiqaError(f"{path} is raw, so it needs its size and format, as in --size 1920x1080 --pix-fmt yuv420p")
    check_size(*size)
    options = {"format": "rawvideo", "s": f"{size[0]}x{size[1]}", "pixel_format": pixel_format}
    with workspace() as space:
        try:
            graph = _stream(path, options).output("-", format="rawvideo", vcodec="copy", vframes=1)
            frame = len(space.run(graph, megapixels=math.prod(size) / 1e6))
        except ProxiqaError as error:
            raise ProxiqaError(f"cannot read {path} as {size[0]}×{size[1]} {pixel_format}: {error}") from error
    if not frame or path.stat().st_size % frame:
        raise ProxiqaError(
            f"{path} is no whole number of {size[0]}×{size[1]} {pixel_format} frames; "
            "check --size and --pix-fmt, and that it is not cut off"
        )
    return options


def is_video(path: Path, is_picture: bool) -> bool:
    """A Y4M file of one frame is a picture."""
    return y4m_has_more_frames(path) if is_y4m(path) else not is_picture


def check_whole(counts: Sequence[tuple[Path, int]], remarks: Sequence[str]) -> None:
    """Refuse videos that were cut off, from the frames that one FFmpeg read of each and from what it said."""
    for path, count in counts:
        if not count or _promises_more(path, count):
            raise ProxiqaError(f"{path} is cut off: it breaks off after {count} frames")
    if any(map(_CUT_OFF.search, remarks)):
        count = min(count for _, count in counts)
        shortest = " or ".join(str(path) for path, own in counts if own == count)
        raise ProxiqaError(f"{shortest} is cut off: it breaks off after {count} frames")
    if faults := [remark for remark in remarks if "[error]" in remark]:
        names = " or ".join(str(path) for path, _ in counts)
        warn(f"{names} is damaged, and FFmpeg hid that as best it could: {faults[0].rpartition('] ')[2]}")


def raw_frames(stream: Any, pixel_format: str, size: int) -> Generator[bytes, None, None]:
    """Each frame of an ffmpeg-python stream, of ``size`` bytes."""
    graph = stream.output("-", format="rawvideo", pix_fmt=pixel_format, fps_mode="passthrough")
    with streamed(graph, "FFmpeg", []) as read:
        while len(frame := read(size)) == size:
            yield frame


def video_frames(path: Path) -> Iterator[np.ndarray]:
    """Each frame of a video as upright H×W×3 uint8 RGB. One that is cut off ends in an error."""
    remarks: list[str] = []
    count = 0
    try:
        for frame in _frames(path, remarks):
            count += 1
            yield frame
    except ProxiqaError:
        if not any(map(_CUT_OFF.search, remarks)):
            raise
    check_whole([(path, count)], remarks)


def _frames(path: Path, remarks: list[str]) -> Iterator[np.ndarray]:
    graph = _stream(path, {}).output("-", format="image2pipe", vcodec="ppm", pix_fmt="rgb24", fps_mode="passthrough")
    with streamed(graph, f"reading {path}, FFmpeg", remarks) as read:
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


def _promises_more(path: Path, frames: int) -> bool:
    """For the containers of which FFmpeg drops the end in silence."""
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(1024)
        if start.startswith(b"RIFF"):
            return size < int.from_bytes(start[4:8], "little") < 2**32 - 1  # the highest stands for "unknown"
        if not start.startswith(b"YUV4MPEG2"):
            return False
        header = start.find(b"\n") + 1
        length, rest = divmod(size - header, frames)
        file.seek(header + (frames - 1) * length)
        return bool(rest) or file.read(5) != b"FRAME"
