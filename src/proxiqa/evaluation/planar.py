"""A picture as the raw YCbCr frame that a video encoder takes, and back."""

from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from proxiqa.errors import ProxiqaError
from proxiqa.io.ycbcr import Convention


def _resize(plane: np.ndarray, factor: float) -> np.ndarray:
    size = (round(plane.shape[1] * factor), round(plane.shape[0] * factor))
    return np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.LANCZOS)) if factor != 1 else plane


def _mix(matrix: np.ndarray, planes: list[np.ndarray]) -> list[np.ndarray]:
    return [a * planes[0] + b * planes[1] + c * planes[2] for a, b, c in matrix.tolist()]


class RawFrame(NamedTuple):
    """At 4:4:4, the default convention returns every 8-bit RGB colour unchanged."""

    #: Whether it is 4:2:0.
    subsampled: bool
    convention: Convention = Convention(range="full", depth=10)
    #: The edges are repeated up to a multiple of this, and up to the least side.
    multiple: int = 1
    least_side: int = 1
    #: An unsharp mask on luma: its Gaussian's deviation, and the part of the detail that is added.
    sharpening: tuple[float, float] | None = None

    @property
    def _type(self) -> np.dtype:
        return np.dtype("u1" if self.convention.depth == 8 else "<u2")

    def padded(self, width: int, height: int) -> tuple[int, int]:
        multiple = max(self.multiple, 1 + self.subsampled)
        return max(width + -width % multiple, self.least_side), max(height + -height % multiple, self.least_side)

    def pack(self, rgb: np.ndarray) -> bytes:
        width, height = self.padded(rgb.shape[1], rgb.shape[0])
        rgb = np.pad(rgb, ((0, height - rgb.shape[0]), (0, width - rgb.shape[1]), (0, 0)), mode="edge")
        channels = list(rgb.transpose(2, 0, 1).astype(np.float32, order="C"))
        luma, *chroma = _mix(np.array(self.convention.weights()) / 255, channels)
        if self.sharpening:
            luma = luma + self.sharpening[1] * (luma - gaussian_filter(luma, self.sharpening[0]))
        planes = [luma, *(_resize(plane, 0.5 if self.subsampled else 1) for plane in chroma)]
        return b"".join(
            np.rint(plane + offset).clip(0, 2**self.convention.depth - 1).astype(self._type).tobytes()
            for plane, offset in zip(planes, self.convention.offsets())
        )

    def unpack(self, frame: bytes, width: int, height: int) -> np.ndarray:
        """The picture of ``width`` and ``height`` before its padding."""
        (columns, rows), factor = self.padded(width, height), 1 + self.subsampled
        if len(frame) != (expected := (columns * rows + 2 * columns * rows // factor**2) * self._type.itemsize):
            raise ProxiqaError(
                f"the decoded frame has {len(frame)} bytes, not {expected}; have it written in the format and at the "
                "depth that the encoder was given"
            )
        luma, chroma = np.split(np.frombuffer(frame, self._type).astype(np.float32), [columns * rows])
        black, centre, _ = self.convention.offsets()
        chroma = chroma.reshape(2, rows // factor, columns // factor) - centre
        planes = [luma.reshape(rows, columns) - black, *(_resize(plane, factor) for plane in chroma)]
        rgb = np.stack(_mix(255 * np.linalg.inv(self.convention.weights()), planes), axis=-1)
        return np.rint(rgb[:height, :width]).clip(0, 255).astype(np.uint8)
