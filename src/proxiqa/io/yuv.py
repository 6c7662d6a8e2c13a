"""Planar YCbCr frames as a Y4M file stores them, with no conversion to RGB."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from proxiqa.errors import ProxiqaError
from proxiqa.io.ffmpeg import Workspace, workspace

#: Each chroma format, from coarse to fine, with the vertical and horizontal subsampling of Cb and Cr.
SUBSAMPLING = {
    "mono": [],
    "410": [(4, 4)] * 2,
    "411": [(1, 4)] * 2,
    "420": [(2, 2)] * 2,
    "440": [(2, 1)] * 2,
    "422": [(1, 2)] * 2,
    "444": [(1, 1)] * 2,
}
_MAX_HEADER = 1024


class Layout(NamedTuple):
    chroma: str
    depth: int
    full_range: bool

    @property
    def pixel_format(self) -> str:
        planes = "gray" if self.chroma == "mono" else f"yuv{self.chroma}p"
        return planes if self.depth == 8 else f"{planes}{self.depth}le"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("u1" if self.depth == 8 else "<u2")

    @property
    def range(self) -> str:
        return "full" if self.full_range else "limited"

    def shapes(self, width: int, height: int) -> list[tuple[int, int]]:
        """The rows and columns of Y and, unless it is grey, of Cb and Cr."""
        steps = [(1, 1), *SUBSAMPLING[self.chroma]]
        return [(math.ceil(height / down), math.ceil(width / across)) for down, across in steps]

    def frame_bytes(self, width: int, height: int) -> int:
        return sum(map(math.prod, self.shapes(width, height))) * self.dtype.itemsize


@dataclass(frozen=True)
class Yuv:
    """N frames, each a row of ``samples`` that holds its planes one after the other."""

    samples: np.ndarray
    width: int
    height: int
    layout: Layout

    def planes(self) -> list[np.ndarray]:
        """N×rows×columns views."""
        shapes = self.layout.shapes(self.width, self.height)
        parts = np.split(self.samples, np.cumsum([math.prod(shape) for shape in shapes]), axis=1)
        return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes)]

    def stream(self, space: Workspace, name: str) -> Any:
        return space.raw(name, self.samples.data, self.width, self.height, self.layout.pixel_format)

    def part(self, frames: slice) -> "Yuv":
        return replace(self, samples=self.samples[frames])

    def with_chroma(self) -> "Yuv":
        """Luma in 4:4:4, with no colour."""
        layout, count = self.layout._replace(chroma="444"), 2 * self.width * self.height
        samples = np.pad(self.samples, ((0, 0), (0, count)), constant_values=1 << layout.depth - 1)
        return replace(self, samples=samples, layout=layout)


def is_y4m(path: Path) -> bool:
    return path.suffix.lower() == ".y4m"


def read_y4m(path: Path, index: int = 0) -> Yuv | None:
    """One frame of a sound Y4M file. None for any other format, and for Y4M with alpha, which counts as a picture."""
    with path.open("rb") as file:
        header = file.readline(_MAX_HEADER)
        if not header.startswith(b"YUV4MPEG2") or b"C444alpha" in header:
            return None
        tags = dict(re.findall(r" (XCOLORRANGE=|[WHC])(\S+)", header.decode("latin-1")))
        if not (match := re.match(rf"({'|'.join(SUBSAMPLING)})p?(\d*)", tags.get("C", "420"))):
            raise ProxiqaError(f"{path} has the unknown chroma format {tags['C']}")
        usual_range = "FULL" if match[1] == "mono" else "LIMITED"
        layout = Layout(match[1], int(match[2] or 8), tags.get("XCOLORRANGE=", usual_range) == "FULL")
        width, height = int(tags["W"]), int(tags["H"])
        for _ in range(index + 1):
            file.readline(_MAX_HEADER)  # FRAME
            data = file.read(layout.frame_bytes(width, height))
    return Yuv(np.frombuffer(data, layout.dtype)[None], width, height, layout)


def y4m_has_more_frames(path: Path) -> bool:
    """Than one."""
    with suppress(KeyError, ValueError):  # a damaged file, which its reader reports
        return bool((second := read_y4m(path, 1)) and second.samples.size)
    return False


def common_layout(*layouts: Layout) -> Layout:
    """The finest chroma and the greatest depth, so that no difference is lost."""
    chroma = max((layout.chroma for layout in layouts), key=list(SUBSAMPLING).index)
    return Layout(chroma, max(layout.depth for layout in layouts), all(layout.full_range for layout in layouts))


def convert(frames: Yuv | np.ndarray, layout: Layout) -> Yuv:
    """Planes, or N×H×W×3 uint8 RGB by way of BT.601, as FFmpeg converts them to ``layout``."""
    with workspace() as space:
        if isinstance(frames, Yuv):
            count, height, width = len(frames.samples), frames.height, frames.width
            stream = frames.stream(space, "in").filter("scale", in_range=frames.layout.range, out_range=layout.range)
        else:
            count, height, width = frames.shape[:3]
            stream = space.frames("in", frames).filter("scale", out_range=layout.range)
        graph = stream.output("-", format="rawvideo", pix_fmt=layout.pixel_format)
        data = space.run(graph, megapixels=count * height * width / 1e6)
    return Yuv(np.frombuffer(data, layout.dtype).reshape(count, -1), width, height, layout)
