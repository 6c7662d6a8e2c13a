"""From Hydra's composed config to a job: where it runs, what it resumes, and its checked settings."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.training.checkpoints import read_checkpoint
from proxiqa.training.run_folder import RunFolder
from proxiqa.training.tracking import new_run_id

_POSITIVE, _NOT_NEGATIVE, _FRACTION = (1e-300, math.inf), (0, math.inf), (0, 1)
# Key: its type, its bounds, and whether it may be null.
_NUMBERS = {
    "steps": (int, _POSITIVE, False),
    "seed": (int, _NOT_NEGATIVE, False),
    "lag": (int, (0, 64), False),
    "log_every": (int, _POSITIVE, False),
    "val_every": (int, _POSITIVE, False),
    "checkpoint_every": (int, _POSITIVE, False),
    "lmbda": (float, _POSITIVE, False),
    "alpha": (float, _FRACTION, True),
    "share": (float, _FRACTION, True),
    "tilt": (float, _FRACTION, False),
    "data.crop": (int, _POSITIVE, True),
    "data.batch_size": (int, _POSITIVE, False),
    "optimizer.lr": (float, _POSITIVE, True),
    "optimizer.warmup": (int, _NOT_NEGATIVE, True),
    "optimizer.clip": (float, _NOT_NEGATIVE, True),
    "optimizer.weight_decay": (float, _NOT_NEGATIVE, False),
    "optimizer.decay_share": (float, _FRACTION, False),
    "optimizer.final_factor": (float, _FRACTION, False),
    "proxy.lr": (float, _POSITIVE, True),
}


@dataclass(frozen=True)
class Job:
    config: dict[str, Any]
    folder: RunFolder
    #: The keys that the command line set.
    typed: frozenset[str]
    #: The checkpoint to go on from.
    checkpoint: Path | None = None


def plan(config: DictConfig, overrides: list[str], default_folder: Path, in_sweep: bool) -> Job:
    typed = frozenset(override.partition("=")[0].lstrip("+~") for override in overrides)
    named = config.run_dir is not None
    folder = RunFolder(default_folder if in_sweep or not named else Path(str(config.run_dir)).expanduser())
    checkpoint = None
    if config.resume == "auto" and not named:
        raise ProxiqaError("resume=auto needs run_dir=, the folder to go on in")
    if config.resume is not None and (config.resume != "auto" or folder.config.exists()):
        source = folder.path if config.resume == "auto" else Path(str(config.resume)).expanduser()
        config, origin, checkpoint = _resumed(config, typed, source)
        if not named and not in_sweep and origin is not None:
            folder = origin
        if origin is None or origin.path.resolve() != folder.path.resolve():
            _check_unused(folder)
            config.logger.pop("id", None)  # a copy of a run is a run of its own
    else:
        while not named and not in_sweep and folder.config.exists():  # two runs began in one second
            folder = RunFolder(folder.path.with_name(folder.path.name + "+"))
        _check_unused(folder)
    settings = _resolved(config)
    settings.update(run_dir=str(folder.path), resume=None)
    if settings["logger"]["backend"] == "wandb":
        settings["logger"]["id"] = settings["logger"].get("id") or new_run_id(in_sweep)
    return Job(settings, folder, typed, checkpoint)


def _check_unused(folder: RunFolder) -> None:
    if folder.holds_run():
        raise ProxiqaError(
            f"{folder.path} already holds a run; go on with resume={folder.path}, or choose another run_dir"
        )


def _resumed(
    config: DictConfig, typed: frozenset[str], source: Path
) -> tuple[DictConfig, RunFolder | None, Path | None]:
    """The stored config with what was typed laid over it, the run's folder, and its checkpoint if it got that far."""
    origin: RunFolder | None = RunFolder(source)
    checkpoint: Path | None = RunFolder(source).checkpoint
    if source.is_file():
        checkpoint = source
        origin = RunFolder(source.absolute().parents[1]) if source.absolute().parent.name == "checkpoints" else None
    if checkpoint is not None and checkpoint.is_file():
        stored = OmegaConf.create(read_checkpoint(checkpoint)["config"])
    elif origin is not None and origin.config.is_file() and not origin.model.exists():
        stored, checkpoint = OmegaConf.load(origin.config), None
    else:
        raise ProxiqaError(f"resume={source} is neither a checkpoint nor a run folder that holds one")
    assert isinstance(stored, DictConfig)
    given = OmegaConf.to_container(config)
    assert isinstance(given, dict)
    merged = OmegaConf.create({**given, **OmegaConf.to_container(stored)})  # type: ignore[dict-item]
    for key in sorted(typed - {"experiment"}):
        if key.startswith("hydra") or (value := OmegaConf.select(config, key, default=...)) is ...:
            continue
        if (
            checkpoint
            and key.partition(".")[0] in ("codec", "metric", "proxy")
            and value != OmegaConf.select(merged, key)
        ):
            raise ProxiqaError(f"{key} differs from the run being resumed; to change it, start a new run with init=")
        OmegaConf.update(merged, key, value, merge=False)
    merged.logger.id = merged.logger.get("id") or stored.logger.get("id")
    return merged, origin, checkpoint


def _resolved(config: DictConfig) -> dict[str, Any]:
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise ProxiqaError(f"{error.full_key} is not set; add {error.full_key}=... to the command") from error
    except OmegaConfBaseException as error:
        raise ProxiqaError(f"the config does not resolve: {first_line(error)}") from error
    for key, (kind, (low, high), optional) in _NUMBERS.items():
        section, _, name = key.rpartition(".")
        values = settings[section] if section else settings
        value = values.get(name)
        if value is None and optional:
            continue
        if (
            type(value) not in (int, float)
            or not (low <= value <= high and math.isfinite(value))
            or value != kind(value)
        ):
            bounds = f"from {low} to {high}" if high < math.inf else "above 0" if low else "of 0 or more"
            raise ProxiqaError(f"{key} must be a {'whole ' * (kind is int)}number {bounds}, not {value}")
        values[name] = kind(value)
    return settings
