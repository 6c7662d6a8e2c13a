"""Two videos brought to one layout and set frame against frame, by their order and never by their timestamps."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.video import Video, check_whole
from proxiqa.io.yuv import common_layout

_RATE_TOLERANCE = 2e-4  # 29.97 is 30000/1001, and 30 is not
_USUAL_RATE = 25  # FFmpeg's, for raw video


class VideoPair:
    """A file that does not state its matrix or its range has the one given here, or else the other file's.

    Only a raw file takes the other's range, since in any other an unstated range is limited.
    """

    def __init__(self, reference: Video, distorted: Video, matrix: str | None = None, range: str | None = None) -> None:
        self.videos = videos = reference, distorted
        self.width, self.height = reference.width, reference.height
        if (distorted.width, distorted.height) != (self.width, self.height):
            raise ProxiqaError(
                f"the sizes differ: {reference.path} is {self.width}×{self.height} and "
                f"{distorted.path} {distorted.width}×{distorted.height}; scale one to the other first"
            )
        if reference.rate and distorted.rate and abs(reference.rate / distorted.rate - 1) > _RATE_TOLERANCE:
            raise ProxiqaError(
                f"the frame rates differ: {reference.path} has {float(reference.rate):g} frames a second and "
                f"{distorted.path} {float(distorted.rate):g}"
            )
        self.rate = reference.rate or distorted.rate or Fraction(_USUAL_RATE)
        self.matrix = reference.matrix or matrix or distorted.matrix or "bt601"
        self._matrices = [video.matrix or self.matrix for video in videos]
        self._layouts = []
        for video, other in (videos, videos[::-1]):
            follows = (video.options or video.is_rgb) and other.states_range
            unstated = range == "full" if range else (other if follows else video).layout.full_range
            self._layouts.append(video.layout if video.states_range else video.layout._replace(full_range=unstated))
        planar = [layout for layout, video in zip(self._layouts, videos) if not video.is_rgb]
        self.layout = common_layout(*planar or self._layouts)
        for video, layout, own_matrix in zip(videos, self._layouts, self._matrices):
            if planar and (video.is_rgb or (layout, own_matrix) != (self.layout, self.matrix)):
                warn(f"{video.path} is converted to {self.conditions}, to match the other file")

    @property
    def conditions(self) -> str:
        return f"{self.layout.pixel_format}, {self.layout.range} range, BT.{self.matrix[2:]}"

    def planes(self, source: Any, side: int) -> Any:
        """The ffmpeg-python stream of the reference (0) or of the distorted video (1), in the common layout."""
        converted = source.filter(
            "scale", **self._reading(side), out_color_matrix=self.matrix, out_range=self.layout.range
        )
        renumbered = converted.filter("format", self.layout.pixel_format).filter("settb", str(1 / self.rate))
        return renumbered.filter("setpts", "N")

    def rgb(self, side: int) -> Any:
        flags = "bicubic+accurate_rnd+full_chroma_int"
        return self.videos[side].stream().filter("scale", flags=flags, **self._reading(side))

    def _reading(self, side: int) -> dict[str, str]:
        if self.videos[side].is_rgb:
            return {}
        return {"in_color_matrix": self._matrices[side], "in_range": self._layouts[side].range}

    @staticmethod
    def timing(source: Any, side: int) -> Any:
        """An output that lists each frame's time, for :meth:`count_frames`."""
        corner = source.filter("crop", "min(4,iw)", "min(4,ih)", 0, 0)
        return corner.output(f"times-{side}", format="framecrc", fps_mode="passthrough", enc_time_base="filter")

    def count_frames(self, folder: Path, remarks: Sequence[str]) -> int:
        """Once FFmpeg has run in ``folder``. Videos that are cut off, or whose frames do not match, are refused."""
        times = [_seconds(folder / f"times-{side}") for side in (0, 1)]
        counts = [(video.path, len(own)) for video, own in zip(self.videos, times)]
        check_whole(counts, remarks)
        (reference, count), (distorted, other_count) = counts
        if count != other_count:
            raise ProxiqaError(f"the lengths differ: {reference} has {count} frames and {distorted} {other_count}")
        ours, theirs = (own - own[0] for own in times)
        late = np.flatnonzero(np.abs(ours - theirs) > 0.75 / self.rate + _RATE_TOLERANCE * ours)
        if len(late) and all(video.rate for video in self.videos):
            at = late[0]
            raise ProxiqaError(
                f"frames were dropped or repeated: frame {at + 1} comes at {ours[at]:.3f} s in {reference} and at "
                f"{theirs[at]:.3f} s in {distorted}"
            )
        return count


def _seconds(path: Path) -> np.ndarray:
    """Of each frame in a ``framecrc`` file, which has its time base in a comment and the times in its third column."""
    with path.open() as file:
        base = next((Fraction(line.partition(": ")[2]) for line in file if line.startswith("#tb")), 0)
        return float(base) * np.fromiter((int(line.split(",")[2]) for line in file if line[0] != "#"), float)
