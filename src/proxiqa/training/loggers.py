"""Lightning's loggers for a run: always ``metrics.csv``, and W&B, TensorBoard or any other beside it."""

import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.evaluation.evaluate import Evaluation
from proxiqa.io.images import read_picture
from proxiqa.training.parts import make
from proxiqa.training.run_folder import MetricsFile, RunFolder
from proxiqa.training.settings import Part, argument_names, check_keys


def new_run_id(in_sweep: bool) -> str:
    """A W&B agent names the run in the environment, but the jobs of a Hydra sweep must not share that name."""
    return (not in_sweep and os.environ.get("WANDB_RUN_ID")) or f"r{secrets.token_hex(5)}"


class MetricsCsv(CSVLogger):
    """Lightning's own would sort the columns, give validation a row of its own, and start again on a resume."""

    def __init__(self, folder: RunFolder, earlier_rows: list[dict[str, float]]) -> None:
        super().__init__(folder.path, name="", version="")
        self.file = MetricsFile(folder.metrics, earlier_rows)

    @property
    def experiment(self) -> MetricsFile:  # type: ignore[override]
        return self.file

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:  # type: ignore[override]
        self.file.add(step or 0, {name: float(value) for name, value in metrics.items() if name != "epoch"})

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in ``config.yaml``."""

    def save(self) -> None:
        """Each row is written as it comes."""


class _Wandb(WandbLogger):
    """With ``step`` as the axis, which stays right when a resumed run takes some steps again."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self.experiment.log({**metrics, **({} if step is None else {"step": step})})


@contextmanager
def wandb_logger(folder: Path, record: Part, options: Part) -> Iterator[WandbLogger]:
    """A W&B run for the length of the block, marked as failed if the block raises. ``options`` go to ``wandb.init``.

    It is online when logged in, and otherwise offline without a prompt.
    """
    import wandb  # only here, since it takes a second to import

    try:
        mode = options.get("mode") or wandb.setup().settings.mode  # which follows WANDB_MODE and `wandb offline`
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            mode = "offline"
        run = wandb.init(
            dir=folder,
            config=record.values,
            resume="allow" if mode == "online" else None,
            allow_val_change=True,
            settings=wandb.Settings(quiet=True, console="off"),
            **options.but(mode=mode).values,
        )
    except (wandb.Error, ValueError) as error:
        raise ProxiqaError(f"W&B did not start: {first_line(error)}; WANDB_MODE=offline needs no server") from error
    run.define_metric("*", step_metric="step")
    failed = True
    try:
        yield _Wandb(experiment=run, save_dir=folder)
        failed = False
    finally:
        run.finish(exit_code=int(failed))


def check_logger(settings: Part) -> None:
    """Refuse a mistake before anything is written."""
    backend, options = settings.get("backend"), settings.without("backend")
    if settings.get("_target_"):
        return
    if backend not in ("wandb", "csv", "tensorboard"):
        raise ProxiqaError(f"logger.backend must be wandb, csv or tensorboard, not {backend}")
    if backend == "csv":
        check_keys("logger", options.without("id").values, ["backend"])
    if backend == "wandb":
        import wandb

        check_keys("logger", options.values, argument_names(wandb.init) or options.values)


@contextmanager
def chosen_loggers(folder: RunFolder, settings: Part, record: Part) -> Iterator[list[Logger]]:
    """The logger that the config asks for besides ``metrics.csv``, if any."""
    backend, options = settings.get("backend"), settings.without("backend")
    if settings.get("_target_"):
        yield [make("logger", options, Logger)]
    elif backend == "wandb":
        with wandb_logger(folder.path, record, options) as logger:
            yield [logger]
    elif backend == "tensorboard":
        usual = {"save_dir": folder.path, "name": "tensorboard", "version": "", "default_hp_metric": False}
        board = TensorBoardLogger(**{**usual, **options.without("id").values})
        try:
            yield [board]
        finally:
            board.finalize("success")
    else:
        yield []


def log_image(loggers: Sequence[Logger], name: str, path: Path, step: int | None = None) -> None:
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            import wandb

            logger.log_metrics({name: wandb.Image(str(path))}, step)  # type: ignore[dict-item]
        elif isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(name, np.array(read_picture(path).rgb), step, dataformats="HWC")


def log_files(loggers: Sequence[Logger], kind: str, *paths: Path) -> None:
    for run in (logger.experiment for logger in loggers if isinstance(logger, WandbLogger)):
        import wandb

        artifact = wandb.Artifact(f"{kind}-{run.id}", type=kind)
        for path in paths:
            artifact.add_file(str(path))
        run.log_artifact(artifact)


def log_evaluation(loggers: Sequence[Logger], evaluation: Evaluation) -> None:
    summaries = evaluation.results.summaries.items()
    rows: list[Any] = [[*key, each.mean, each.std, each.images] for key, each in summaries if each.images]
    for logger in loggers:
        values: dict[str, Any] = {f"bd_rate/{codec}/{metric}": mean for codec, metric, mean, *_ in rows}
        if isinstance(logger, WandbLogger):
            import wandb

            values["bd_rate"] = wandb.Table(columns=["codec", "metric", "bd_rate", "std", "images"], data=rows)
        logger.log_metrics(values, None)
    for path in evaluation.figures.values():
        log_image(loggers, f"rd/{path.stem}", path)
    log_files(loggers, "evaluation", evaluation.report, *sorted(evaluation.report.parent.glob("*.csv")))
