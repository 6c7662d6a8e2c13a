"""The callback that shows progress, warns of drift, logs the run's counts and draws its pictures."""

import math
import sys
import time
from collections import deque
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
from proxiqa.training.callbacks.intervals import Interval
from proxiqa.training.callbacks.logs import log_image
from proxiqa.training.module import ProxIQA
from proxiqa.training.reporting.plots import plot_training
from proxiqa.training.run_folder import RunFolder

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
    def __init__(self, module: ProxIQA, folder: RunFolder, skipped_in_setup: list[str]) -> None:
        self.module, self.folder = module, folder
        self.skipped_files: set[str] = set()
        self._skipped_in_setup = skipped_in_setup
        self._alarm = DriftAlarm(module.loss.metric.name)
        self._interval = Interval(module.settings.log_every)
        self._shown: list[np.ndarray] = []
        self._bar: Any = None

    def on_fit_start(self, trainer: lightning.Trainer, _: Any) -> None:
        self._note_skipped(trainer, self._skipped_in_setup)

    def on_train_epoch_start(self, trainer: lightning.Trainer, _: Any) -> None:
        self._since, self._waited = time.perf_counter(), self.module.loss.labeller.waited
        if self._bar is None:
            self._bar = tqdm(
                desc="training",
                total=trainer.max_steps,
                initial=trainer.global_step,
                unit="step",
                disable=not trainer.is_global_zero or trainer.progress_bar_callback is not None,
                mininterval=0.2 if sys.stderr.isatty() else 10,
                dynamic_ncols=True,
            )

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        """This comes before the other callbacks, which may ask Lightning whether the step is logged."""
        step = trainer.global_step + 1
        self.module.logs_this_step = self._interval.due(step) or step in (1, self.module.settings.steps)
        trainer.log_every_n_steps = int(self.module.logs_this_step)  # type: ignore[attr-defined]

    def on_train_batch_end(self, trainer: lightning.Trainer, _: Any, outputs: Any, batch: Batch, *__: Any) -> None:
        self._note_skipped(trainer, batch.skipped)
        if self.module.logs_this_step:
            self._log_counts(trainer)
            self._show(trainer)
        self._bar.update()

    def _log_counts(self, trainer: lightning.Trainer) -> None:
        module, step, now, labeller = self.module, trainer.global_step, time.perf_counter(), self.module.loss.labeller
        counts: dict[str, Tensor | float] = {
            "step": float(step),
            "train/lr": module.learning_rate(step - 1),
            "train/label_wait": (labeller.waited - self._waited) / (now - self._since),
            "train/skipped_steps": float(module.health.verdict().skipped),
            "train/dropped_labels": float(labeller.dropped),
            "data/skipped_files": float(len(self.skipped_files)),
        }
        self._since, self._waited = now, labeller.waited
        module.log_dict(counts, batch_size=1)

    def _show(self, trainer: lightning.Trainer) -> None:
        logged = trainer.callback_metrics  # on every rank, since reading it reduces over the ranks
        scores = {
            name: float(logged[f"train/{name}_mean"]) for name in ("true", "proxy") if f"train/{name}_mean" in logged
        }
        shown = "".join(f" {name}={score:.4g}" for name, score in scores.items())
        self._bar.set_postfix_str(f"bpp={logged['train/bpp']:.3f}{shown}", refresh=False)
        if scores and trainer.is_global_zero and math.isfinite(scores["true"]):
            unit = abs(float(self.module.loss.scale.span))
            self._alarm.observe(trainer.global_step, scores["true"], scores["proxy"], unit)

    def _note_skipped(self, trainer: lightning.Trainer, reasons: list[str]) -> None:
        for reason in reasons:
            if reason not in self.skipped_files and len(self.skipped_files) < _NAMED_FILES and trainer.is_global_zero:
                warn(f"skipped: {reason}")
            self.skipped_files.add(reason)

    def on_validation_batch_end(
        self, trainer: lightning.Trainer, _: Any, outputs: Any, batch: Tensor, *__: Any
    ) -> None:
        if len(self._shown) < _SHOWN_IMAGES and not trainer.sanity_checking:
            top, left = (max(length - _SHOWN_SIDE, 0) // 2 for length in batch.shape[2:])
            pair = torch.cat([batch, outputs["distorted"]])[:, :, top : top + _SHOWN_SIDE, left : left + _SHOWN_SIDE]
            padding = ((0, 0), (0, _SHOWN_SIDE - pair.shape[2]), (0, _SHOWN_SIDE - pair.shape[3]), (0, 0))
            self._shown.append(np.concatenate(np.pad(to_pixels(pair), padding)))

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if trainer.is_global_zero and not self.module.settings.fast_dev_run:
            plot_training(self.folder.read_metrics(), self.module.loss.metric.name, self.folder.plot)
            log_image(trainer.loggers, "true_vs_proxy", self.folder.plot, trainer.global_step)
            if self._shown:
                write_picture(self.folder.reconstructions, Picture(np.concatenate(self._shown, axis=1)))
                log_image(trainer.loggers, "reconstructions", self.folder.reconstructions, trainer.global_step)
        self._shown.clear()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
