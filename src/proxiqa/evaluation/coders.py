"""A codec under test: something that turns a picture into bytes at a setting, and back."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from proxiqa import __version__
from proxiqa.coding.model import Model, load_model
from proxiqa.coding.shipped import RUN_MODEL, shipped_models, sweep_runs
from proxiqa.errors import ProxiqaError
from proxiqa.io.images import Picture

_QUALITIES = tuple(round(100 * step / 7) for step in range(8))


class SettingRange(NamedTuple):
    low: float
    high: float
    step: float

    def nearest(self, setting: float) -> float:
        return round(min(max(round(setting / self.step) * self.step, self.low), self.high), 6)


class Coder(ABC):
    name: str
    description: str
    #: The points of its curve.
    settings: Sequence[float]
    #: All its settings, if there are more than those of the curve.
    setting_range: SettingRange | None = None
    #: Whether it is a classical codec, which models are measured against.
    is_anchor = False
    #: Whether it codes here, so that its times mean something.
    timed = True

    @abstractmethod
    def encode(self, rgb: np.ndarray, setting: float) -> bytes: ...

    @abstractmethod
    def decode(self, data: bytes, setting: float, width: int, height: int) -> np.ndarray: ...

    @abstractmethod
    def identity(self, setting: float) -> str:
        """Text that changes whenever the bytes might."""

    def label(self, setting: float) -> str | float:
        return setting

    def size(self, data: bytes) -> int:
        """The bytes that count towards the rate, of what :meth:`encode` gave."""
        return len(data)

    def for_image(self, name: str) -> "Coder":
        """The coder of one test image, for a codec that knows images by their names."""
        return self


class Learned(Coder):
    """One variable-rate model at eight qualities, or several fixed-rate models, numbered from 0."""

    def __init__(self, name: str, sources: Sequence[str], device: str = "cpu") -> None:
        self.name = name
        self._sources = [run for source in sources for run in _runs_in(source)]
        self._models = [load_model(source, device) for source in self._sources]
        for model in self._models:
            model.may_store = False  # a lossless point has no place on a curve, and the anchors get none
        if any(model.variable_rate for model in self._models):
            if len(self._models) > 1:
                raise ProxiqaError(f"{name}: a variable-rate model is a whole curve, so give each its own --model")
            self.settings, self.setting_range = _QUALITIES, SettingRange(0, 100, 0.01)
        else:
            self.settings = range(len(self._models))
        self.description = "; ".join(
            f"{source} ({model.codec.architecture}, {model.fingerprint})"
            for source, model in zip(self._sources, self._models)
        )
        # CompressAI's own coding is watched through attributes of the network, so it cannot be shared by threads.
        self._turns: list[AbstractContextManager[object]] = [
            nullcontext() if model.codec.portable else threading.Lock() for model in self._models
        ]

    def _number(self, setting: float) -> int:
        return 0 if self.setting_range else int(setting)

    def _model(self, setting: float) -> Model:
        return self._models[self._number(setting)]

    def encode(self, rgb: np.ndarray, setting: float) -> bytes:
        with self._turns[self._number(setting)]:
            return self._model(setting).compress(Picture(rgb), setting if self.setting_range else None)

    def decode(self, data: bytes, setting: float, width: int, height: int) -> np.ndarray:
        with self._turns[self._number(setting)]:
            return self._model(setting).decode(data).rgb

    def identity(self, setting: float) -> str:
        quality = float(setting) if self.setting_range else ""
        return f"{self._model(setting).fingerprint} {quality} {__version__} {version('torch')}"

    def label(self, setting: float) -> str | float:
        return setting if self.setting_range else self._sources[int(setting)]


def _runs_in(source: str) -> list[str]:
    """The runs of a sweep's folder, or else ``source`` itself."""
    folder = Path(source).expanduser()
    if source in shipped_models() or not folder.is_dir() or (folder / RUN_MODEL).exists():
        return [source]
    return [str(run) for run in sweep_runs(folder)] or [source]
