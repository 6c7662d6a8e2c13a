"""Ending a run at a step's border when its machine is taken away."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning

from proxiqa.errors import TerminatedError
from proxiqa.runtime.descent import on_any_rank
from proxiqa.training.callbacks.checkpoints import Keeper


def _stop_signals() -> list[signal.Signals]:
    """Only the main thread can catch any."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [signal.SIGTERM, *([signal.SIGUSR1] if "SLURM_JOB_ID" in os.environ else [])]


class Termination(lightning.Callback):
    """A signal to any rank stops all of them after the same step, with a checkpoint."""

    def __init__(self, keeper: Keeper) -> None:
        self.keeper = keeper
        self._signalled = self._stepping = False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """For the block that trains."""
        usual = {number: signal.getsignal(number) for number in _stop_signals()}
        self._listen()
        try:
            yield
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self._listen()  # Lightning's handler would stop each rank at a step of its own, and leave no checkpoint
        # Under DDP, Lightning would still broadcast that handler's flag before each step, and wait to read it.
        trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self._stepping = True
        if on_any_rank(self._signalled):
            self.keeper.save_if_sound(trainer)
            trainer.strategy.barrier()  # a launcher kills all ranks once one has ended
            raise self._terminated()

    def _listen(self) -> None:
        def note(*_: Any) -> None:
            self._signalled = True
            if not self._stepping:  # there is nothing to save yet, and a warm-up may outlast the grace
                raise self._terminated()

        for number in _stop_signals():
            signal.signal(number, note)

    def _terminated(self) -> TerminatedError:
        step = self.keeper.module.global_step
        return TerminatedError(f"terminated at step {step}; go on with resume={self.keeper.folder.path}")
