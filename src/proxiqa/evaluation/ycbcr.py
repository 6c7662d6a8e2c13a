"""The anchors' colour conversion: BT.601 in full range at 10 bits, which returns every 8-bit RGB colour unchanged."""

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

_PEAK = 1023
_TO_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]) * _PEAK / 255
_CENTRE = np.array([0, 512, 512], np.float32)


def _resize(plane: np.ndarray, factor: float) -> np.ndarray:
    size = (round(plane.shape[1] * factor), round(plane.shape[0] * factor))
    return np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.LANCZOS)) if factor != 1 else plane


def _mix(matrix: np.ndarray, planes: list[np.ndarray]) -> list[np.ndarray]:
    return [a * planes[0] + b * planes[1] + c * planes[2] for a, b, c in matrix.tolist()]


def to_planar(rgb: np.ndarray, subsample: bool, sharpening: tuple[float, float] | None = None) -> bytes:
    """One frame of ``yuv444p10le`` or, if the sides are even, ``yuv420p10le``.

    ``sharpening`` is an unsharp mask on luma: its Gaussian's deviation, and the part of the detail that is added.
    """
    luma, *chroma = _mix(_TO_YCBCR, list(rgb.transpose(2, 0, 1).astype(np.float32, order="C")))
    if sharpening:
        luma = luma + sharpening[1] * (luma - gaussian_filter(luma, sharpening[0]))
    planes = [luma, *(_resize(plane, 0.5 if subsample else 1) for plane in chroma)]
    return b"".join(
        np.rint(plane + centre).clip(0, _PEAK).astype("<u2").tobytes() for plane, centre in zip(planes, _CENTRE)
    )


def from_planar(frame: bytes, width: int, height: int, subsample: bool) -> np.ndarray:
    samples = np.frombuffer(frame, "<u2").astype(np.float32)
    factor = 2 if subsample else 1
    chroma = samples[width * height :].reshape(2, height // factor, width // factor) - _CENTRE[1]
    planes = [samples[: width * height].reshape(height, width), *(_resize(plane, factor) for plane in chroma)]
    return np.rint(np.stack(_mix(np.linalg.inv(_TO_YCBCR), planes), axis=-1)).clip(0, 255).astype(np.uint8)
