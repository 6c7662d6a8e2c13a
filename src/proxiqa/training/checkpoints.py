"""Writing and reading ``last.ckpt``, which holds only tensors and plain values."""

import json
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from proxiqa.errors import ProxiqaError
from proxiqa.io.files import atomic_file
from proxiqa.io.tensor_files import read_pickled_tensors

VERSION = 1


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Our part of a checkpoint."""
    checkpoint = read_pickled_tensors(path)
    if not isinstance(checkpoint, dict) or "proxiqa" not in checkpoint:
        raise ProxiqaError(f"{path} is not a proxiqa checkpoint; to start from a model, use init=")
    ours = checkpoint["proxiqa"]
    if ours["version"] != VERSION:
        raise ProxiqaError(f"{path} has checkpoint format {ours['version']}, which needs a newer proxiqa")
    return {**ours, "config": json.loads(ours["config"]), "codec": json.loads(ours["codec"])}


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_file(Path(path)) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_pickled_tensors(Path(path))


class Checkpoints(lightning.Callback):
    """Saves every ``every`` batches and after each validation. Lightning's own callback counts optimiser steps."""

    def __init__(self, path: Path, every: int, config: dict[str, Any], data_digest: int) -> None:
        self.path = path
        self.every = every
        self.config = config
        self.data_digest = data_digest
        self._unlabelled: list[list[Any]] = []

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        if module.step % self.every == 0 and not trainer.is_last_batch:
            self._save(trainer, module)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._save(trainer, module)

    def _save(self, trainer: lightning.Trainer, module: Any) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise ProxiqaError(f"the weights are not finite at step {module.step}; lower optimizer.lr")
        trainer.save_checkpoint(self.path, weights_only=False)  # here the option means "without the optimisers"

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        unlabelled = [module.labeller.state()]
        if trainer.world_size > 1:
            unlabelled *= trainer.world_size
            torch.distributed.all_gather_object(unlabelled, unlabelled[0])
        # The step alone fixes the place in the data, so Lightning's loops start afresh after a resume.
        del checkpoint["loops"]
        checkpoint.update(epoch=0, global_step=module.step)
        checkpoint["proxiqa"] = {
            "version": VERSION,
            "step": module.step,
            "skipped_steps": module.skipped_steps,
            "config": json.dumps(self.config),
            "codec": json.dumps(module.codec.spec),
            "data_digest": self.data_digest,
            "unlabelled": unlabelled,
        }

    def on_load_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        module.skipped_steps = checkpoint["proxiqa"]["skipped_steps"]
        unlabelled = checkpoint["proxiqa"]["unlabelled"]
        self._unlabelled = unlabelled[trainer.global_rank % len(unlabelled)]

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        module.labeller.restore(self._unlabelled, module.device)
