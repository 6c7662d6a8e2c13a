"""The door: from Hydra's composed config to a job, with its folder, what it resumes, and its checked settings."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.environments import SLURMEnvironment
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.training.callbacks.logs import new_run_id
from proxiqa.training.checkpoint_file import Checkpoint
from proxiqa.training.config.hardware import suited_settings
from proxiqa.training.config.migration import WANDB
from proxiqa.training.config.resuming import folder_in_sweep, resumed
from proxiqa.training.config.settings import Settings
from proxiqa.training.run_folder import BusyError, RunFolder


@dataclass(frozen=True)
class Job:
    settings: Settings
    folder: RunFolder
    #: The keys that the command line set.
    typed: frozenset[str]
    #: The checkpoint to go on from.
    checkpoint: Checkpoint | None = None


def outside_rank() -> int | None:
    """This process's rank, if ``torchrun`` or ``srun`` started it as one of several."""
    if "LOCAL_RANK" in os.environ and "RANK" in os.environ:
        return int(os.environ["RANK"])
    if SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        return int(os.environ["SLURM_PROCID"])
    return None


@contextmanager
def planned(config: DictConfig, overrides: list[str], sweep_folder: Path | None) -> Iterator[Job]:
    """A job whose folder is its own for the length of the block. ``sweep_folder`` is the one that a sweep gave it."""
    typed = frozenset(override.partition("=")[0].lstrip("+~") for override in overrides)
    named = sweep_folder or (None if config.run_dir is None else Path(str(config.run_dir)).expanduser())
    folder = RunFolder(named) if named else None
    source, origin, checkpoint = config.resume, None, None
    if source == "auto":
        if folder is None or config.run_dir is None:
            raise ProxiqaError("resume=auto needs run_dir=, the folder to go on in")
        if sweep_folder:
            folder = folder_in_sweep(folder, _resolved(config, complete=False), typed)
        source = folder.path if folder.read_config() else None
    values = _resolved(config, complete=source is None)
    if source is not None:
        values, origin, checkpoint = resumed(values, typed, Path(str(source)).expanduser())
        folder = folder or origin
    with ExitStack() as claims:
        folder = _claim(folder, claims)
        if origin is None or origin.path.resolve() != folder.path.resolve():
            folder.check_unused()
            if source is not None:
                values["logger"].pop("id", None)  # a copy of a run is a run of its own
        settings = suited_settings({**values, "run_dir": str(folder.path), "resume": None}, outside_rank() is None)
        if settings.logger.target == WANDB and not settings.logger.get("id"):
            settings = settings.but(logger=settings.logger.but(id=new_run_id(in_sweep=bool(sweep_folder))))
        yield Job(settings, folder, typed, checkpoint)


def _claim(named: RunFolder | None, claims: ExitStack) -> RunFolder:
    """The named folder, or else a new one. Only the first rank writes there, so only that one locks it."""
    folder = named or RunFolder(Path("lightning_logs", time.strftime("%Y-%m-%d_%H-%M-%S")))
    while not outside_rank():
        try:
            claims.enter_context(folder.claimed())
            if named or not folder.config.exists():
                break
        except BusyError:
            if named:
                raise
        folder = RunFolder(folder.path.with_name(f"{folder.path.name}+"))  # two runs began in one second
    return folder


def _resolved(config: DictConfig, complete: bool) -> dict[str, Any]:
    """As plain values, without the user's own variables: the unknown keys that others refer to as ``${key}``."""
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=complete)
    except MissingMandatoryValue as error:
        raise ProxiqaError(f"{error.full_key} is not set; add {error.full_key}=... to the command") from error
    except OmegaConfBaseException as error:
        raise ProxiqaError(f"the config does not resolve: {first_line(error)}") from error
    variables = set(re.findall(r"\$\{(\w+)", OmegaConf.to_yaml(config))) - Settings.model_fields.keys()
    return {key: value for key, value in values.items() if key not in variables}
