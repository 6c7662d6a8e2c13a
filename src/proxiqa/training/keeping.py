"""Writing ``last.ckpt``: now and then, when the machine is taken away, and never from a diverged run."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch

from proxiqa.errors import ProxiqaError
from proxiqa.io.files import duplicate
from proxiqa.training.health import Verdict
from proxiqa.training.run_folder import RunFolder

_MAX_BAD_STEPS = 50  # in a row; a loss scaler needs up to 16 to find its scale, and a spike passes sooner


def _stop_signals() -> list[signal.Signals]:
    """Those that end a run. Only the main thread can catch any."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [signal.SIGTERM, *([signal.SIGUSR1] if "SLURM_JOB_ID" in os.environ else [])]


class Keeper(lightning.Callback):
    """Only the next loss tells whether a checkpoint's weights are sound, so the one before is kept until then."""

    def __init__(self, folder: RunFolder, every: int, resumed_step: int) -> None:
        self.folder = folder
        self.every = every
        #: The steps of the two checkpoints on disk; 0 if there is none.
        self._last, self._previous = resumed_step if folder.checkpoint.exists() else 0, 0
        self._signalled = False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """For a block that trains. A signal then ends the run after its step, with a checkpoint."""
        usual = {number: signal.getsignal(number) for number in _stop_signals()}
        self._listen()
        try:
            yield
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _listen(self) -> None:
        def note(*_: Any) -> None:
            self._signalled = True

        for number in _stop_signals():
            signal.signal(number, note)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._listen()  # Lightning's handler would stop each rank at a step of its own, and leave no checkpoint
        module.warm_up(lambda: self._stop_if_signalled(trainer, module))

    def on_train_batch_start(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        """Here the step before has been logged, which it has not at its own end."""
        self._stop_if_signalled(trainer, module)
        due = module.step % self.every == 0
        if module.step and (due or module.step % module.settings.log_every == 0):
            verdict = self._check(trainer, module, min(_MAX_BAD_STEPS, max(module.settings.steps, 20)))
            if due and not verdict.diverged_for:
                self._save(trainer, module, verdict)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        ends = trainer.should_stop or module.step >= module.settings.steps
        verdict = self._check(trainer, module, min(_MAX_BAD_STEPS, max(module.settings.steps, 20)), ends)
        if not verdict.diverged_for:
            self._save(trainer, module, verdict)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self.folder.previous_checkpoint.unlink(missing_ok=True)

    def _stop_if_signalled(self, trainer: lightning.Trainer, module: Any) -> None:
        if (
            self._signalled
            if trainer.world_size == 1
            else trainer.strategy.reduce_boolean_decision(self._signalled, all=False)
        ):
            verdict = self._check(trainer, module, _MAX_BAD_STEPS)
            if not verdict.diverged_for:
                self._save(trainer, module, verdict)
            trainer.strategy.barrier()  # a launcher kills all ranks once one has ended
            raise ProxiqaError(f"terminated at step {module.step}; go on with resume={self.folder.path}")

    def _check(self, trainer: lightning.Trainer, module: Any, patience: int, ends: bool = False) -> Verdict:
        verdict: Verdict = trainer.strategy.broadcast(module.health.verdict())
        if verdict.skipped_in_a_row >= patience:
            fault = f"the loss was not finite for {verdict.skipped_in_a_row} steps in a row, up to step {module.step}"
            raise self._diverged(trainer, verdict, fault, " or use trainer.precision=32")
        if verdict.diverged_for >= (1 if ends else patience):
            fault = f"diverged by step {module.step}: the loss rose from {verdict.best_loss:.3g} to {verdict.loss:.3g}"
            raise self._diverged(trainer, verdict, fault)
        return verdict

    def _diverged(self, trainer: lightning.Trainer, verdict: Verdict, fault: str, more: str = "") -> ProxiqaError:
        kept = self._last if self._last < verdict.sound_at else self._previous
        if trainer.is_global_zero and kept != self._last:
            if kept:
                self.folder.previous_checkpoint.replace(self.folder.checkpoint)
            else:
                kept = self._last  # an only checkpoint may be a finished run's, and is never deleted
        state = (
            f"{self.folder.checkpoint} is kept from step {kept}" if kept else "there is no checkpoint from before that"
        )
        return ProxiqaError(f"{fault}; {state}. Lower optimizer.lr{more}")

    def _save(self, trainer: lightning.Trainer, module: Any, verdict: Verdict) -> None:
        if module.step == self._last or trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        if not torch.stack([parameter.isfinite().all() for parameter in module.parameters()]).all():
            raise self._diverged(trainer, verdict, f"the weights are not finite at step {module.step}")
        if 0 < self._last < verdict.sound_at:
            self._previous = self._last
            if trainer.is_global_zero:
                duplicate(self.folder.checkpoint, self.folder.previous_checkpoint)
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)  # here it means "without the optimisers"
        self._last = module.step
