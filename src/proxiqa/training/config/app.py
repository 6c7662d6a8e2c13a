"""Training as a Hydra application: one job, or a sweep of them under any launcher and sweeper."""

import gc
import math
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from proxiqa.errors import ProxiqaError, TerminatedError, report, show_warnings_plainly
from proxiqa.io.files import write_text
from proxiqa.training.config.settings import nearest

#: What a failed job of a sweep leaves in its folder. Another launcher's jobs can tell the sweep in no other way.
_FAILURE = "error.txt"
_STANDARD = "proxiqa.codecs.standard.Standard"


def _usual_steps(init: Any, codec: DictConfig, metric: DictConfig) -> int:
    """A transform start needs more steps to pass JPEG. The plain run has large crops, and needs fewer."""
    if init in ("auto", None) and codec.get("start") == "transform" and not codec.get("weights"):
        return 500
    return 150 if init == "auto" and codec.get("_target_") == _STANDARD and not metric else 300


OmegaConf.register_new_resolver("usual_steps", _usual_steps, replace=True)
OmegaConf.register_new_resolver("or", lambda first, second: second if first is None else str(first), replace=True)
OmegaConf.register_new_resolver("pick", lambda key, table, otherwise: table.get(key, otherwise), replace=True)


class Outcome(Callback):
    """What Hydra does not hand back to its caller."""

    sweep_folder: Path | None = None
    failed = terminated = False

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        Outcome.sweep_folder = Path(config.hydra.sweep.dir)


def train(config: DictConfig) -> float:
    """One job. Returns its validation loss, for a sweeper to minimise; infinity if it failed or had no validation."""
    from proxiqa.training.config.job import planned  # only now, so that --help does not wait for torch
    from proxiqa.training.launch import launch

    if Outcome.terminated:
        raise SystemExit(1)  # Hydra would hold back an exception until the last job
    show_warnings_plainly()
    run = HydraConfig.get()
    folder = Path(run.sweep.dir, str(run.sweep.subdir)) if run.mode == RunMode.MULTIRUN else None
    try:
        if folder:
            (folder / _FAILURE).unlink(missing_ok=True)
        with planned(config, list(run.overrides.task), folder) as job:
            launch(job)
    except (ProxiqaError, OSError) as error:
        report(error)  # the other jobs of a sweep go on
        Outcome.failed, Outcome.terminated = True, isinstance(error, TerminatedError)
        if folder:
            write_text(folder / _FAILURE, f"{error}\n")
        return math.inf
    finally:
        if folder:
            gc.collect()  # Lightning's objects form cycles, which would hold this job's memory through the next ones
    return next((row["val/loss"] for row in reversed(job.folder.read_metrics()) if "val/loss" in row), math.inf)


def main(words: list[str]) -> int:
    """Run Hydra on a command line. Returns the exit status."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra's errors reach us
    sys.argv = [sys.argv[0], *words]
    Outcome.sweep_folder, Outcome.failed, Outcome.terminated, start = None, False, False, time.time() - 1
    try:
        hydra.main(config_path="pkg://proxiqa.conf", config_name="config", version_base="1.3")(train)()
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise ProxiqaError(_gist(error)) from error
    reports: list[Path] = sorted(Outcome.sweep_folder.glob(f"*/{_FAILURE}")) if Outcome.sweep_folder else []
    failures = [path for path in reports if path.stat().st_mtime > start]
    if Outcome.sweep_folder and not Outcome.terminated:
        from proxiqa.training.reporting.sweep import report_sweep

        report_sweep(Outcome.sweep_folder)
    if failures:
        print(f"{len(failures)} of the sweep's jobs failed; see {', '.join(map(str, failures))}", file=sys.stderr)
    return int(Outcome.failed or bool(failures))


def _gist(error: Exception) -> str:
    """Hydra's message on one line, without its search path and its debugging fields."""
    text = " ".join(re.split(r"Config search path|\n\s+full_key|See https", str(error))[0].split())
    if unknown := re.match(r"Could not override '([\w.]+)'\. To append", text):
        with hydra.initialize_config_module("proxiqa.conf", version_base="1.3"):
            known = _keys(OmegaConf.to_container(hydra.compose("config")))
        return f"the config has no key {unknown[1]}; {nearest(unknown[1], known)} (+{unknown[1]}=... adds an argument)"
    return text


def _keys(config: Any, prefix: str = "") -> list[str]:
    if not isinstance(config, dict):
        return []
    return [key for name, value in config.items() for key in (prefix + name, *_keys(value, f"{prefix}{name}."))]
