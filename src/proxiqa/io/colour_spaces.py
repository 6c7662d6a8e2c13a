"""From the colour space that a file names to sRGB, as a colour-managed viewer would show it."""

import io
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from PIL import Image, ImageCms

from proxiqa.errors import ProxiqaError

#: x and y of white, red, green and blue.
Primaries = tuple[float, ...]
#: From code values in [0, 1] to linear light.
Curve = Callable[[np.ndarray], np.ndarray]

_D65, _C = (0.3127, 0.3290), (0.310, 0.316)
SRGB_PRIMARIES = (*_D65, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)
# The code points of ITU-T H.273; 2 is "unspecified".
_PRIMARIES = {
    **dict.fromkeys((1, 2), SRGB_PRIMARIES),
    4: (*_C, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*_D65, 0.64, 0.33, 0.29, 0.60, 0.15, 0.06),
    **dict.fromkeys((6, 7), (*_D65, 0.630, 0.340, 0.310, 0.595, 0.155, 0.070)),
    8: (*_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),
    9: (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, *_P3),
    12: (*_D65, *_P3),
    22: (*_D65, 0.630, 0.340, 0.295, 0.605, 0.155, 0.077),
}
# None is sRGB's curve, with which browsers also show stills that name the camera curves of BT.601, BT.709 and BT.2020.
_GAMMAS = {**dict.fromkeys((1, 2, 6, 7, 11, 12, 13, 14, 15)), 4: 2.2, 5: 2.8, 8: 1.0, 17: 2.6}
_HDR = {16: "PQ", 18: "HLG"}
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
_D50 = np.array([0.9642, 1, 0.8249])  # the white of ICC's XYZ
_STRIP = 2**20  # pixels converted at once


def _parametric(values: np.ndarray, numbers: tuple[float, ...]) -> np.ndarray:
    """ICC's most general curve: ``(a·x + b)^g + e`` from ``d`` up, and ``c·x + f`` below."""
    g, a, b, c, d, e, f = numbers + (1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0)[len(numbers) :]
    return np.where(values >= d, np.maximum(a * values + b, 0) ** g + e, c * values + f)


def _curve(gamma: float | None) -> Curve:
    return partial(_parametric, numbers=(gamma,) if gamma else (2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045))


def _to_xyz(primaries: Primaries) -> np.ndarray:
    x, y = np.reshape(primaries, (4, 2)).T
    white, *colours = np.stack([x, y, 1 - x - y], axis=1)
    white, matrix = white / white[1], np.transpose(colours)
    adaptation = np.linalg.inv(_BRADFORD) @ np.diag((_BRADFORD @ _D50) / (_BRADFORD @ white)) @ _BRADFORD
    return adaptation @ (matrix * np.linalg.solve(matrix, white))


@dataclass(frozen=True)
class Space:
    """A curve for each of red, green and blue, then a matrix to XYZ."""

    curves: tuple[Curve, ...]
    to_xyz: np.ndarray

    def to_srgb(self, samples: np.ndarray, peak: int) -> np.ndarray:
        """H×W×3 uint8 from H×W×1 or H×W×3 whole numbers up to ``peak``. Wider colours are clipped."""
        tables = [curve(np.linspace(0, 1, peak + 1)).astype(np.float32) for curve in self.curves]
        matrix = np.linalg.solve(_to_xyz(SRGB_PRIMARIES), self.to_xyz).T.astype(np.float32)
        thresholds = _curve(None)((np.arange(255) + 0.5) / 255)
        levels = np.searchsorted(thresholds, np.linspace(0, 1, 2**16)).astype(np.uint8)
        flat = np.broadcast_to(samples.reshape(-1, samples.shape[2]), (samples[..., 0].size, 3))
        rgb = np.empty(flat.shape, np.uint8)
        for start in range(0, len(flat), _STRIP):
            light = np.stack([table[plane] for table, plane in zip(tables, flat[start : start + _STRIP].T)], axis=1)
            rgb[start : start + _STRIP] = levels[np.rint((light @ matrix).clip(0, 1) * 65535).astype(np.uint16)]
        return rgb.reshape(*samples.shape[:2], 3)


def named_space(primaries: Primaries | None, gamma: float | None) -> Space | None:
    """None for sRGB, which files without a profile call a gamma of 2.2."""
    usual = primaries is None or np.allclose(primaries, SRGB_PRIMARIES, atol=2e-3)
    if usual and (gamma is None or abs(gamma - 2.2) < 0.05):
        return None
    return Space((_curve(gamma),) * 3, _to_xyz(primaries or SRGB_PRIMARIES))


def adobe_rgb() -> Space | None:
    return named_space((*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06), 563 / 256)


def coded_space(primaries: int, transfer: int) -> Space | None:
    """The space of two code points, as in PNG's ``cICP`` and the ``nclx`` of AVIF and HEIC."""
    _refuse_hdr(transfer)
    if primaries not in _PRIMARIES or transfer not in _GAMMAS:
        raise ProxiqaError(f"its colour code points {primaries}/{transfer} are not supported; save it as sRGB")
    return named_space(_PRIMARIES[primaries], _GAMMAS[transfer])


def _refuse_hdr(transfer: int) -> None:
    if transfer in _HDR:
        raise ProxiqaError(f"it is HDR ({_HDR[transfer]}), which has no one look in sRGB; tone-map it to SDR first")


def _tags(profile: bytes) -> dict[bytes, bytes]:
    count = min(int.from_bytes(profile[128:132]), (len(profile) - 132) // 12)
    entries = (struct.unpack_from(">4sII", profile, 132 + 12 * number) for number in range(count))
    return {name: profile[start : start + length] for name, start, length in entries}


def _fixed(data: bytes) -> tuple[float, ...]:
    return tuple(np.frombuffer(data, ">i4", len(data) // 4) / 2**16)


def _profile_curve(tag: bytes) -> Curve:
    if tag.startswith(b"para"):
        kind, numbers = tag[9], _fixed(tag[12:])
        if kind in (1, 2):  # these are flat below the place where the power is 0
            offset = numbers[3] if kind == 2 else 0.0
            return partial(_parametric, numbers=(*numbers[:3], 0, 0, offset, offset))
        return partial(_parametric, numbers=numbers[: {0: 1, 3: 5, 4: 7}[kind]])
    table = np.frombuffer(tag, ">u2", int.from_bytes(tag[8:12]), 12)
    if len(table) < 2:
        return _curve(table[0] / 256 if len(table) else 1.0)
    return partial(np.interp, xp=np.linspace(0, 1, len(table)), fp=table / 65535)


def profile_space(profile: bytes) -> Space | None:
    """The space of an ICC profile of curves and a matrix; None for any other kind."""
    tags = _tags(profile)
    try:
        if b"A2B0" in tags:
            return None
        if b"kTRC" in tags:
            return Space((_profile_curve(tags[b"kTRC"]),) * 3, _to_xyz(SRGB_PRIMARIES))
        curves = tuple(_profile_curve(tags[colour + b"TRC"]) for colour in (b"r", b"g", b"b"))
        return Space(curves, np.transpose([_fixed(tags[colour + b"XYZ"][8:20]) for colour in (b"r", b"g", b"b")]))
    except (KeyError, ValueError, IndexError):
        return None


@lru_cache(maxsize=8)
def profile_transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """The conversion from ``profile``, or None for one of the many sRGB profiles, where it would only add rounding."""
    _refuse_hdr(int.from_bytes(_tags(profile).get(b"cicp", b"")[9:10]))
    transform = ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
    if mode == "RGB":
        ramp = np.arange(0, 256, 17, dtype=np.uint8)
        colours = np.stack(np.meshgrid(ramp, ramp, ramp), axis=-1).reshape(64, 64, 3)
        if np.abs(np.asarray(transform.apply(Image.fromarray(colours))).astype(int) - colours).max() <= 1:
            return None
    return transform
