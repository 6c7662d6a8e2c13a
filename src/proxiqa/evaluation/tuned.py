"""A tuned JPEG, AVIF or HEIC encoder as a codec under test."""

import hashlib
from importlib.metadata import version
from pathlib import Path

import numpy as np

from proxiqa import __version__
from proxiqa.errors import ProxiqaError
from proxiqa.evaluation.coders import Coder, SettingRange
from proxiqa.io import ffmpeg, images
from proxiqa.io.heif import stream_size
from proxiqa.io.jpeg_levels import JFIF_BYTES
from proxiqa.tuning.formats import DEFAULT_EFFORT, DEFAULT_METRIC
from proxiqa.tuning.tuner import Tuner

_QUALITIES = {"jpeg": (15, 55, 88), "avif": (22, 50, 76), "heic": (28, 46, 64)}  # few, since each takes so long
_KEYS = ("metric", "sensitivity", "effort", "qualities")


class Tuned(Coder):
    """``[NAME=]FORMAT[,metric=M][,sensitivity=S][,effort=E][,qualities=a/b/c]``. It counts bytes as the anchors do."""

    setting_range = SettingRange(1, 100, 1)

    def __init__(self, argument: str, device: str = "cpu") -> None:
        first, *rest = argument.split(",")
        name, _, format = first.rpartition("=")
        given = {key: value for key, _, value in (each.partition("=") for each in rest)}
        try:
            effort = int(given.get("effort", DEFAULT_EFFORT))
            qualities = [float(each) for each in given["qualities"].split("/")] if "qualities" in given else None
            if given.keys() - set(_KEYS) or not all(0 <= each <= 100 for each in qualities or ()):
                raise ValueError
        except ValueError:
            raise ProxiqaError(
                f"cannot read --tuned {argument}; write it as jpeg,metric=vmaf_neg,effort=2,qualities=30/60/90"
            ) from None
        sensitivity = given.get("sensitivity")
        metric = given.get("metric", None if sensitivity else DEFAULT_METRIC)
        self._tuner = tuner = Tuner(format, metric, sensitivity=sensitivity, effort=effort, device=device)
        aim = tuner.metric.name if tuner.metric else Path(str(sensitivity)).stem
        self.name = name or f"{format}-{aim}" + (f"-{effort}" if "effort" in given else "")
        self.description = f"{format.upper()}, tuned for {aim} at effort {effort}; the setting is the quality"
        self.settings = qualities or _QUALITIES[format]
        self._aim = tuner.metric.identity() if tuner.metric else _weights_identity(str(sensitivity))

    def encode(self, rgb: np.ndarray, setting: float) -> bytes:
        return self._tuner.compress(images.Picture(rgb), setting)

    def decode(self, data: bytes, setting: float, width: int, height: int) -> np.ndarray:
        return images.decode(data)

    def size(self, data: bytes) -> int:
        return len(data) - JFIF_BYTES if self._tuner.format == "jpeg" else stream_size(data)

    def identity(self, setting: float) -> str:
        versions = f"{__version__} {version('torch')} {version('pillow')} {ffmpeg.version()}"
        return f"tuned {self._tuner.format} {self._tuner.effort} {float(setting)} {self._aim} {versions}"


def _weights_identity(sensitivity: str) -> str:
    return hashlib.sha256(Path(sensitivity).read_bytes()).hexdigest() if Path(sensitivity).is_file() else sensitivity
