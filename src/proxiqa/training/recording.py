"""The callback that feeds the progress bar, ``metrics.csv``, the plots and W&B."""

import sys
import time
from collections import defaultdict, deque
from statistics import fmean
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from proxiqa.data.crops import Batch
from proxiqa.errors import warn
from proxiqa.io.images import Picture, to_pixels, write_picture
from proxiqa.training.plots import plot_training
from proxiqa.training.run_folder import RunFolder
from proxiqa.training.tracking import Tracker

_NAMED_FILES = 3  # further skipped files are only counted
_SHOWN_IMAGES, _SHOWN_SIDE = 4, 256


class DriftAlarm:
    """Warns when the proxy's recent scores are far from the true ones, and again only after they have met."""

    WINDOW = 20
    LIMIT = 0.5  # of the distance between a good and a poor JPEG

    def __init__(self, name: str) -> None:
        self.name = name
        self._recent: deque[tuple[float, float]] = deque(maxlen=self.WINDOW)
        self._armed = True

    def observe(self, step: int, true: float, proxy: float, unit: float) -> None:
        self._recent.append((true, proxy))
        if len(self._recent) < self.WINDOW:
            return
        true, proxy = (fmean(scores) for scores in zip(*self._recent))
        gap = abs(true - proxy) / unit
        if gap > self.LIMIT and self._armed:
            warn(
                f"step {step}: the proxy has drifted from the true score: it says {proxy:.4g} where {self.name} is "
                f"{true:.4g}. The codec may be fooling it; lower share or alpha, or raise proxy.lr"
            )
        self._armed = gap < self.LIMIT / 2 or (self._armed and gap <= self.LIMIT)


class Recorder(lightning.Callback):
    """Every rank contributes to the numbers; only rank 0 writes."""

    def __init__(self, folder: RunFolder, tracker: Tracker, earlier_rows: list[dict[str, float]]) -> None:
        self.folder = folder
        self.tracker = tracker
        self.skipped_files: set[str] = set()
        self._earlier_rows = earlier_rows
        self._row: dict[str, float] = {}
        self._validation: defaultdict[str, list[float]] = defaultdict(list)
        self._shown: list[np.ndarray] = []
        self._bar: Any = None

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self.folder.start_metrics(self._earlier_rows)
        self._earlier_rows = []
        self._alarm = DriftAlarm(module.metric.name)
        self._note_skipped(trainer, trainer.datamodule.skipped)  # type: ignore[attr-defined]

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._since = time.perf_counter(), module.labeller.waited
        if self._bar is None:
            self._bar = tqdm(
                desc="training",
                total=module.steps,
                initial=module.step,
                unit="step",
                disable=not trainer.is_global_zero,
                mininterval=0.2 if sys.stderr.isatty() else 10,
                dynamic_ncols=True,
            )

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Batch, *_: Any) -> None:
        self._note_skipped(trainer, batch.skipped)
        if module.logs_this_step:
            self._row = self._training_row(trainer, module, outputs)
            shown = {name: self._row.get(f"train/{name}_mean") for name in ("true", "proxy")}
            scores = "".join(f" {name}={score:.4g}" for name, score in shown.items() if score is not None)
            self._bar.set_postfix_str(f"bpp={self._row['train/bpp']:.3f}{scores}", refresh=False)
        if not trainer.is_last_batch:  # or else the row waits for the validation's columns
            self._write_row(trainer, module)
        self._bar.update()

    def _training_row(self, trainer: lightning.Trainer, module: Any, outputs: dict[str, Any]) -> dict[str, float]:
        row = {name: trainer.strategy.reduce(value.float().clone()).item() for name, value in outputs["values"].items()}
        if "true" in outputs:
            for name in ("true", "proxy"):
                scores = module.all_gather(outputs[name].float())
                row[f"train/{name}_mean"] = scores.mean().item()
                row[f"train/{name}_std"] = scores.std(correction=0).item()
            if trainer.is_global_zero:
                good, poor, _ = module.objective.calibration.tolist()
                self._alarm.observe(module.step, row["train/true_mean"], row["train/proxy_mean"], abs(good - poor))
        now = time.perf_counter(), module.labeller.waited
        row["train/label_wait"] = (now[1] - self._since[1]) / (now[0] - self._since[0])
        self._since = now
        counts = {"train/skipped_steps": module.skipped_steps, "data/skipped_files": len(self.skipped_files)}
        return {**row, **counts, "train/lr": outputs["lr"]}

    def _write_row(self, trainer: lightning.Trainer, module: Any) -> None:
        if self._row and trainer.is_global_zero:
            self._row["step"] = module.step
            self.folder.append_metrics(self._row)
            self.tracker.log(self._row)
        self._row = {}

    def _note_skipped(self, trainer: lightning.Trainer, reasons: list[str]) -> None:
        for reason in reasons:
            if reason not in self.skipped_files and len(self.skipped_files) < _NAMED_FILES and trainer.is_global_zero:
                warn(f"skipped: {reason}")
            self.skipped_files.add(reason)

    def on_validation_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Tensor, *_: Any
    ) -> None:
        for name, value in outputs["values"].items():
            self._validation[name].append(value)
        if len(self._shown) < _SHOWN_IMAGES:
            top, left = (max(length - _SHOWN_SIDE, 0) // 2 for length in batch.shape[2:])
            pair = torch.cat([batch, outputs["distorted"]])[:, :, top : top + _SHOWN_SIDE, left : left + _SHOWN_SIDE]
            padding = ((0, 0), (0, _SHOWN_SIDE - pair.shape[2]), (0, _SHOWN_SIDE - pair.shape[3]), (0, 0))
            self._shown.append(np.concatenate(np.pad(to_pixels(pair), padding)))

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._row.update({name: fmean(values) for name, values in self._validation.items()})
        self._write_row(trainer, module)
        if trainer.is_global_zero:
            plot_training(self.folder.read_metrics(), module.metric.name, self.folder.plot)
            self.tracker.log_image("true_vs_proxy", self.folder.plot, module.step)
            if self._shown:
                write_picture(self.folder.reconstructions, Picture(np.concatenate(self._shown, axis=1)))
                self.tracker.log_image("reconstructions", self.folder.reconstructions, module.step)
        self._validation.clear()
        self._shown.clear()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
