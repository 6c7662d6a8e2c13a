"""A job's settings, checked once and frozen. docs/training.md describes every key."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PlainValidator,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from proxiqa.errors import ProxiqaError

Fraction = Annotated[float, Field(ge=0, le=1)]
Names = Annotated[tuple[str, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given or [])]


def _interval(given: Any) -> int | str:
    if isinstance(given, int | float) and given >= 1 and given % 1 == 0:
        return int(given)
    if isinstance(given, str) and re.fullmatch(r"\d+(\.\d+)?s", given):
        return given
    raise ValueError("be a number of steps above 0, or of seconds as in 30s")


Every = Annotated[int | str, PlainValidator(_interval)]


def nearest(key: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown key."""
    found = get_close_matches(key, list(known), 1, 0.5)
    return f"did you mean {found[0]}?" if found else "docs/training.md lists the keys"


def check_keys(prefix: str, given: Iterable[str], known: Iterable[str]) -> None:
    known = [prefix + key for key in known]
    for key in given:
        if prefix + key not in known:
            raise ProxiqaError(f"there is no key {prefix}{key}; {nearest(prefix + key, known)}")


class _Frozen(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True):
    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class Section(_Frozen, frozen=True, extra="allow"):
    """Keys that belong to someone else: the arguments of the class in ``_target_``, or of the ``Trainer``."""

    @model_validator(mode="before")
    @classmethod
    def _empty_if_null(cls, given: Any) -> Any:
        return {} if given is None else given

    @property
    def values(self) -> dict[str, Any]:
        """A fresh copy."""
        return self.model_dump(exclude_unset=True)

    @property
    def target(self) -> str | None:
        return self.get("_target_")

    def get(self, key: str, default: Any = None) -> Any:
        return self.values.get(key, default)

    def without(self, *keys: str) -> "Section":
        return Section(**{key: value for key, value in self.values.items() if key not in keys})


class DataSection(Section, frozen=True):
    crop: PositiveInt | None = None
    batch_size: PositiveInt = 8


class ProxySection(Section, frozen=True):
    lr: PositiveFloat | None = None


class OptimizerSettings(_Frozen, frozen=True):
    """``name``, ``lr`` and ``warmup`` are None until the architecture's recipe has filled them in."""

    name: Literal["adam", "soap"] | None
    lr: PositiveFloat | None
    warmup: NonNegativeInt | None
    weight_decay: NonNegativeFloat
    clip: NonNegativeFloat | None
    schedule: Literal["linear", "step"]
    decay_share: Fraction
    final_factor: Fraction
    freeze: Names


class Weighting(_Frozen, frozen=True):
    """What the codec minimises, besides its metric. The start's values, or else the usual ones, fill in for None."""

    lmbda: PositiveFloat | None = None
    share: Fraction | None = None
    tilt: Fraction | None = None
    alpha: Fraction | None = None
    balance: Fraction | None = None
    sensitivity: str | None = None


class Settings(Weighting, frozen=True):
    steps: PositiveInt
    seed: NonNegativeInt
    psnr_budget: PositiveFloat | None = None
    high_qualities: Annotated[float, Field(ge=0, lt=1)] = 0.0
    lag: Annotated[int, Field(ge=0, le=64)]
    wait_for_labels: bool = True
    init: str | None
    run_dir: str
    resume: str | None
    optimizer: OptimizerSettings
    log_every: Every
    val_every: PositiveInt
    checkpoint_every: Every
    compile: bool
    report: bool
    test_root: str | None = None
    anchors: Names = ("jpeg",)
    callbacks: Section = Section()
    codec: Section
    metric: Section
    proxy: ProxySection
    data: DataSection
    trainer: Section
    logger: Section
    #: For each step at which a resume changed how the codec is trained, the values that held until then.
    earlier: Section = Section()

    @classmethod
    def read(cls, config: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(config)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                known = [*cls.model_fields, *(f"optimizer.{name}" for name in OptimizerSettings.model_fields)]
                raise ProxiqaError(f"there is no key {key}; {nearest(key, known)}") from error
            if fault["type"] == "missing":
                raise ProxiqaError(f"{key} is not set; add {key}=... to the command") from error
            rule = (
                re.sub("^(Input should|Value error,) ", "", fault["msg"])
                .partition(", unable")[0]
                .partition(" or instance")[0]
            )
            raise ProxiqaError(f"{key} must {rule}, not {fault['input']}") from error

    @property
    def fast_dev_run(self) -> bool:
        """Whether this is Lightning's trial of a few steps, which saves nothing."""
        return bool(self.trainer.get("fast_dev_run"))

    def record(self) -> dict[str, Any]:
        """As plain values, for ``config.yaml``, the checkpoint and the model file."""
        sections = {name: each.values for name, each in self if isinstance(each, Section)}
        record = {**self.model_dump(mode="json"), **sections}
        return {key: value for key, value in record.items() if value or key != "earlier"}
