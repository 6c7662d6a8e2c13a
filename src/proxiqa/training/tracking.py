"""Weights & Biases: online when logged in, and otherwise offline without a prompt."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.evaluation.evaluate import Evaluation


def new_run_id(in_sweep: bool) -> str:
    """A W&B agent names the run in the environment, but the jobs of a Hydra sweep must not share that name."""
    return (not in_sweep and os.environ.get("WANDB_RUN_ID")) or f"r{secrets.token_hex(5)}"


class Tracker:
    """Sends to a W&B run, or nowhere if there is none."""

    def __init__(self, run: Any = None) -> None:
        self._run = run

    def log(self, row: dict[str, Any]) -> None:
        if self._run:
            self._run.log(row)

    def log_image(self, name: str, path: Path, step: int | None = None) -> None:
        if self._run:
            import wandb

            self.log({name: wandb.Image(str(path)), **({} if step is None else {"step": step})})

    def log_evaluation(self, evaluation: Evaluation) -> None:
        if self._run:
            import wandb

            summaries = evaluation.results.summaries.items()
            rows: list[Any] = [[*key, each.mean, each.std, each.images] for key, each in summaries if each.images]
            table = wandb.Table(columns=["codec", "metric", "bd_rate", "std", "images"], data=rows)
            self.log({"bd_rate": table, **{f"bd_rate/{codec}/{metric}": mean for codec, metric, mean, *_ in rows}})
            for path in evaluation.figures.values():
                self.log_image(f"rd/{path.stem}", path)
            self.log_files("evaluation", evaluation.report, *sorted(evaluation.report.parent.glob("*.csv")))

    def log_files(self, kind: str, *paths: Path) -> None:
        if self._run:
            import wandb

            artifact = wandb.Artifact(f"{kind}-{self._run.id}", type=kind)
            for path in paths:
                artifact.add_file(str(path))
            self._run.log_artifact(artifact)


@contextmanager
def track(folder: Path, config: dict[str, Any], mode: str | None = None, **options: Any) -> Iterator[Tracker]:
    """A W&B run for the length of the block, marked as failed if the block raises. ``options`` go to ``wandb.init``."""
    import wandb  # only here, since it takes a second to import

    try:
        mode = mode or wandb.setup().settings.mode  # which follows WANDB_MODE and `wandb offline`
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            mode = "offline"
        run = wandb.init(
            dir=folder,
            config=config,
            mode=mode,  # type: ignore[arg-type]
            resume="allow" if mode == "online" else None,
            allow_val_change=True,
            settings=wandb.Settings(quiet=True, console="off"),
            **options,
        )
    except (wandb.Error, ValueError) as error:
        raise ProxiqaError(f"W&B did not start: {first_line(error)}; WANDB_MODE=offline needs no server") from error
    run.define_metric("*", step_metric="step")
    failed = True
    try:
        yield Tracker(run)
        failed = False
    finally:
        run.finish(exit_code=int(failed))
