"""Writing checkpoints: what goes into each, and ``last.ckpt`` now and then, but never from a diverged run."""

import json
from typing import Any

import lightning
import torch

from proxiqa.errors import ProxiqaError
from proxiqa.io.files import duplicate
from proxiqa.training.callbacks.health import Verdict
from proxiqa.training.callbacks.intervals import Interval
from proxiqa.training.checkpoint_file import VERSION
from proxiqa.training.module import ProxIQA
from proxiqa.training.run_folder import RunFolder

_MAX_BAD_STEPS = 50  # in a row; a loss scaler needs up to 16 to find its scale, and a spike passes sooner
_LEAST_PATIENCE = 20  # the same, for a run that is shorter


class Stamp(lightning.Callback):
    """Makes every checkpoint one that ``resume=`` takes, whichever callback asked for it."""

    def __init__(self, module: ProxIQA) -> None:
        self.module = module

    def on_save_checkpoint(self, trainer: lightning.Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        # Each rank has its own batches that await labels. The first rank's are in the state of its loss.
        pending: list[Any] = [None] * trainer.world_size
        if trainer.world_size > 1:
            own = {name: each.cpu() for name, each in self.module.loss.labeller.state().items()}
            torch.distributed.all_gather_object(pending, own)
        checkpoint["proxiqa"] = {
            "version": VERSION,
            "step": trainer.global_step,
            "config": json.dumps(self.module.settings.record()),
            "codec": json.dumps(self.module.codec.spec),
            "data_digest": self.module.batches.index.digest,
            "pending": pending[1:],
        }

    def on_load_checkpoint(self, trainer: lightning.Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        others = checkpoint["proxiqa"]["pending"]
        if rank := trainer.global_rank % (len(others) + 1):
            self.module.loss.labeller.load_state(others[rank - 1])


class Keeper(lightning.Callback):
    """Only the next loss tells whether a checkpoint's weights are sound, so the one before is kept until then."""

    def __init__(self, module: ProxIQA, folder: RunFolder, resumed_step: int) -> None:
        self.module, self.settings, self.folder = module, module.settings, folder
        self._interval = Interval(self.settings.checkpoint_every)
        #: The steps of the two checkpoints on disk; 0 if there is none.
        self._last, self._previous = resumed_step if folder.checkpoint.exists() else 0, 0

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        """Here the step before has been logged, which it has not at its own end."""
        if self._interval.due(trainer.global_step):
            self.save_if_sound(trainer)
        elif self.module.logs_this_step:
            self._check(trainer)

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: Any) -> None:
        self.save_if_sound(trainer, ends=trainer.should_stop or trainer.global_step >= self.settings.steps)

    def on_train_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if trainer.is_global_zero:
            self.folder.previous_checkpoint.unlink(missing_ok=True)

    def save_if_sound(self, trainer: lightning.Trainer, ends: bool = False) -> None:
        verdict, step = self._check(trainer, ends), trainer.global_step
        if verdict.diverged_for or step == self._last or self.settings.fast_dev_run:
            return
        if not torch.stack([parameter.isfinite().all() for parameter in self.module.parameters()]).all():
            raise self._diverged(trainer, verdict, f"the weights are not finite at step {step}")
        if 0 < self._last < verdict.sound_at:
            self._previous = self._last
            if trainer.is_global_zero:
                duplicate(self.folder.checkpoint, self.folder.previous_checkpoint)
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)  # here it means "without the optimisers"
        self._last = step

    def _check(self, trainer: lightning.Trainer, ends: bool = False) -> Verdict:
        verdict, step = trainer.strategy.broadcast(self.module.health.verdict()), trainer.global_step
        patience = min(_MAX_BAD_STEPS, max(self.settings.steps, _LEAST_PATIENCE))
        if verdict.skipped_in_a_row >= patience:
            fault = f"the loss was not finite for {verdict.skipped_in_a_row} steps in a row, up to step {step}"
            raise self._diverged(trainer, verdict, fault, " or use trainer.precision=32")
        if verdict.diverged_for >= (1 if ends else patience):
            fault = f"diverged by step {step}: the loss rose from {verdict.best_loss:.3g} to {verdict.loss:.3g}"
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
