"""A job's settings, checked once and frozen. docs/training.md describes every key."""

import inspect
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, fields
from difflib import get_close_matches
from typing import Annotated, Any, Self, get_args, get_origin

from proxiqa.errors import ProxiqaError

_POSITIVE, _NOT_NEGATIVE, _FRACTION = (1e-300, math.inf), (0, math.inf), (0, 1)


def nearest(key: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown key."""
    found = get_close_matches(key, list(known), 1, 0.5)
    return f"did you mean {found[0]}?" if found else "docs/training.md lists the keys"


def check_keys(section: str, given: Iterable[str], known: Iterable[str]) -> None:
    prefix = f"{section}." * bool(section)
    known = [prefix + key for key in known]
    for key in given:
        if f"{prefix}{key}" not in known:
            raise ProxiqaError(f"there is no key {prefix}{key}; {nearest(f'{prefix}{key}', known)}")


def argument_names(target: Callable[..., Any]) -> list[str] | None:
    """The keywords that ``target`` takes, with those that a class passes on to its bases; None if it takes any."""
    names: list[str] = []
    chain = (
        [vars(kind)["__init__"] for kind in target.__mro__ if "__init__" in vars(kind)]
        if isinstance(target, type)
        else [target]
    )
    for function in chain:
        if function.__qualname__.partition(".")[0] in ("object", "Module"):
            break
        parameters = inspect.signature(function).parameters.values()
        names += [each.name for each in parameters if each.kind is not each.VAR_KEYWORD and each.name != "self"]
        if all(each.kind is not each.VAR_KEYWORD for each in parameters):
            return names
    return None


@dataclass(frozen=True)
class Part:
    """A section whose keys belong to someone else: the arguments of a class, of the ``Trainer`` or of a logger."""

    text: str = "{}"

    @classmethod
    def of(cls, values: Mapping[str, Any] | None) -> Self:
        return cls(json.dumps(values or {}))

    @property
    def values(self) -> dict[str, Any]:
        """A fresh copy."""
        return json.loads(self.text)

    def get(self, key: str, default: Any = None) -> Any:
        return self.values.get(key, default)

    def but(self, **changes: Any) -> Self:
        return self.of({**self.values, **changes})

    def without(self, *keys: str) -> Self:
        return self.of({key: value for key, value in self.values.items() if key not in keys})


@dataclass(frozen=True)
class OptimizerSettings:
    """``name``, ``lr`` and ``warmup`` are None until the architecture has filled them in."""

    name: str | None
    lr: Annotated[float | None, _POSITIVE]
    warmup: Annotated[int | None, _NOT_NEGATIVE]
    weight_decay: Annotated[float, _NOT_NEGATIVE]
    clip: Annotated[float | None, _NOT_NEGATIVE]
    schedule: str
    decay_share: Annotated[float, _FRACTION]
    final_factor: Annotated[float, _FRACTION]
    freeze: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.name not in (None, "adam", "soap") or self.schedule not in ("linear", "step"):
            raise ProxiqaError("optimizer.name must be adam or soap, and optimizer.schedule linear or step")


@dataclass(frozen=True)
class Settings:
    steps: Annotated[int, _POSITIVE]
    seed: Annotated[int, _NOT_NEGATIVE]
    lmbda: Annotated[float, _POSITIVE]
    share: Annotated[float | None, _FRACTION]
    tilt: Annotated[float, _FRACTION]
    alpha: Annotated[float | None, _FRACTION]
    balance: Annotated[float, _FRACTION]
    sensitivity: str | None
    lag: Annotated[int, (0, 64)]
    init: str | None
    run_dir: str
    resume: str | None
    optimizer: OptimizerSettings
    log_every: Annotated[int, _POSITIVE]
    val_every: Annotated[int, _POSITIVE]
    checkpoint_every: Annotated[int, _POSITIVE]
    compile: bool
    report: bool
    callbacks: Part
    codec: Part
    metric: Part
    proxy: Part
    data: Part
    trainer: Part
    logger: Part
    #: For each step at which a resume changed how the codec is trained, the values that held until then.
    earlier: Part = Part()
    test_root: str | None = None
    anchors: tuple[str, ...] = ("jpeg",)

    @classmethod
    def read(cls, config: Mapping[str, Any]) -> "Settings":
        settings = _read(cls, "", config)
        for section, name, kind in (
            ("data", "crop", int | None),
            ("data", "batch_size", int),
            ("proxy", "lr", float | None),
        ):
            _number(f"{section}.{name}", getattr(settings, section).get(name), kind, _POSITIVE)
        return settings

    def record(self) -> dict[str, Any]:
        """As plain values, for ``config.yaml``, the checkpoint and the model file."""
        values = _plain(self)
        return {key: value for key, value in values.items() if value or key != "earlier"}


def _plain(value: Any) -> Any:
    if isinstance(value, Settings | OptimizerSettings):
        return {each.name: _plain(getattr(value, each.name)) for each in fields(value)}
    return value.values if isinstance(value, Part) else list(value) if isinstance(value, tuple) else value


def _read(kind: Any, section: str, given: Any) -> Any:
    if not isinstance(given, Mapping):
        raise ProxiqaError(f"{section} must hold keys and values, not {given}")
    check_keys(section, given, (each.name for each in fields(kind)))
    values = {}
    for each in fields(kind):
        key = f"{section}." * bool(section) + each.name
        if each.name in given:
            values[each.name] = _value(key, given[each.name], each.type)
        elif each.default is MISSING:
            raise ProxiqaError(f"{key} is not set; add {key}=... to the command")
    return kind(**values)


def _value(key: str, value: Any, kind: Any) -> Any:
    if get_origin(kind) is Annotated:
        return _number(key, value, *get_args(kind))
    if kind is OptimizerSettings:
        return _read(kind, key, value)
    if kind is Part:
        if not isinstance(value, Mapping | None):
            raise ProxiqaError(f"{key} must hold keys and values, not {value}")
        return Part.of(value)
    if kind is bool:
        if value not in (True, False, None):
            raise ProxiqaError(f"{key} must be true or false, not {value}")
        return bool(value)
    if kind == tuple[str, ...]:
        return tuple(map(str, value if isinstance(value, list) else [value] if value else []))
    return None if value is None else str(value)


def _number(key: str, value: Any, kind: Any, bounds: tuple[float, float]) -> Any:
    if value is None and isinstance(None, kind):
        return None
    (low, high), exact = bounds, int if isinstance(1, kind) else float
    if type(value) not in (int, float) or not (low <= value <= high and math.isfinite(value)) or value != exact(value):
        limits = f"from {low} to {high}" if high < math.inf else "above 0" if low else "of 0 or more"
        raise ProxiqaError(f"{key} must be a {'whole ' * (exact is int)}number {limits}, not {value}")
    return exact(value)
