"""The door: from Hydra's composed config to a job, with its folder, what it resumes, and its checked settings."""

import re
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.training.loggers import new_run_id
from proxiqa.training.resuming import folder_in_sweep, resumed
from proxiqa.training.run_folder import RunFolder
from proxiqa.training.settings import Settings


@dataclass(frozen=True)
class Job:
    settings: Settings
    folder: RunFolder
    #: The keys that the command line set.
    typed: frozenset[str]
    #: The checkpoint to go on from.
    checkpoint: Path | None = None


def plan(config: DictConfig, overrides: list[str], default_folder: Path, in_sweep: bool) -> Job:
    typed = frozenset(override.partition("=")[0].lstrip("+~") for override in overrides)
    named = config.run_dir is not None
    folder = RunFolder(default_folder if in_sweep or not named else Path(str(config.run_dir)).expanduser())
    if config.resume == "auto" and not named:
        raise ProxiqaError("resume=auto needs run_dir=, the folder to go on in")
    if config.resume == "auto" and in_sweep:
        folder = folder_in_sweep(folder, _resolved(config, complete=False), typed)
    checkpoint = None
    if config.resume is not None and (config.resume != "auto" or folder.config.exists()):
        source = folder.path if config.resume == "auto" else Path(str(config.resume)).expanduser()
        values, origin, checkpoint = resumed(_resolved(config, complete=False), typed, source)
        if not named and not in_sweep and origin is not None:
            folder = origin
        if origin is None or origin.path.resolve() != folder.path.resolve():
            _check_unused(folder)
            values["logger"].pop("id", None)  # a copy of a run is a run of its own
    else:
        while not named and not in_sweep and folder.config.exists():  # two runs began in one second
            folder = RunFolder(folder.path.with_name(folder.path.name + "+"))
        _check_unused(folder)
        values = _resolved(config, complete=True)
    settings = Settings.read({**values, "run_dir": str(folder.path), "resume": None})
    if settings.logger.get("backend") == "wandb":
        settings = replace(settings, logger=settings.logger.but(id=settings.logger.get("id") or new_run_id(in_sweep)))
    return Job(settings, folder, typed, checkpoint)


def _check_unused(folder: RunFolder) -> None:
    if folder.holds_run():
        raise ProxiqaError(
            f"{folder.path} already holds a run; go on with resume={folder.path}, or choose another run_dir"
        )


def _resolved(config: DictConfig, complete: bool) -> dict[str, Any]:
    """As plain values, without the user's own variables: the unknown keys that others refer to as ``${key}``."""
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=complete)
    except MissingMandatoryValue as error:
        raise ProxiqaError(f"{error.full_key} is not set; add {error.full_key}=... to the command") from error
    except OmegaConfBaseException as error:
        raise ProxiqaError(f"the config does not resolve: {first_line(error)}") from error
    variables = set(re.findall(r"\$\{(\w+)", OmegaConf.to_yaml(config))) - {each.name for each in fields(Settings)}
    return {key: value for key, value in values.items() if key not in variables}
