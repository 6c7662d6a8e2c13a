"""The checkpoint format, which holds only tensors and plain values, and the reading of its older version."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from proxiqa.errors import ProxiqaError
from proxiqa.io.files import atomic_file
from proxiqa.io.tensor_files import read_pickled_tensors
from proxiqa.proxies.labelling import Pairs
from proxiqa.training.settings import Settings

VERSION = 2
_WARMED_UP = 2**30  # updates; more than any proxy's warm-up


@dataclass(frozen=True)
class Stored:
    """What a checkpoint says of its run."""

    step: int
    config: dict[str, Any]
    codec: dict[str, Any]
    data_digest: int


def load_checkpoint(path: Path) -> dict[str, Any]:
    """A whole checkpoint, in the current version."""
    checkpoint = read_pickled_tensors(path)
    if not isinstance(checkpoint, dict) or "proxiqa" not in checkpoint:
        raise ProxiqaError(f"{path} is not a proxiqa checkpoint; to start from a model, use init=")
    version = checkpoint["proxiqa"]["version"]
    if version not in (1, VERSION):
        raise ProxiqaError(f"{path} has checkpoint format {version}, which needs a newer proxiqa")
    return _from_version_1(checkpoint) if version == 1 else checkpoint


def _from_version_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """There the proxy and its scale belonged to the module, and estimates were of the damage."""
    ours, state = checkpoint["proxiqa"], {}
    for name, tensor in checkpoint["state_dict"].items():
        state[
            {"objective.calibration": "loss.scale.calibration"}.get(name, "loss." * name.startswith("proxy.") + name)
        ] = tensor
    state["loss.counts"] = torch.tensor([True, _WARMED_UP + ours["step"], 0, json.loads(ours["config"])["seed"]])
    state["health.counts"] = torch.tensor([ours["skipped_steps"], 0, 0, 0])
    state["health.levels"] = torch.full((2,), torch.inf)
    return {**checkpoint, "state_dict": state}


def read_checkpoint(path: Path) -> Stored:
    ours = load_checkpoint(path)["proxiqa"]
    return Stored(ours["step"], json.loads(ours["config"]), json.loads(ours["codec"]), ours["data_digest"])


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_file(Path(path)) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return load_checkpoint(Path(path))


class Stamp(lightning.Callback):
    """Makes every checkpoint one that ``resume=`` takes, whichever callback asked for it."""

    def __init__(self, settings: Settings, data_digest: int) -> None:
        self.settings = settings
        self.data_digest = data_digest
        self._ours: dict[str, Any] | None = None

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        # Each rank has its own batches that await labels.
        state = checkpoint["state_dict"]
        for name in [name for name in state if name.startswith("loss.pending.")]:
            del state[name]
        unlabelled = [[[*(each.cpu() for each in pairs[:3]), pairs.probes] for pairs in module.loss.labeller.pending]]
        if trainer.world_size > 1:
            unlabelled *= trainer.world_size
            torch.distributed.all_gather_object(unlabelled, unlabelled[0])
        # The step alone fixes the place in the data, so Lightning's loops start afresh after a resume.
        del checkpoint["loops"]
        checkpoint.update(epoch=0, global_step=module.step)
        checkpoint["proxiqa"] = {
            "version": VERSION,
            "step": module.step,
            "config": json.dumps(self.settings.record()),
            "codec": json.dumps(module.codec.spec),
            "data_digest": self.data_digest,
            "unlabelled": unlabelled,
        }

    def on_load_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self._ours = checkpoint["proxiqa"]

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if self._ours:
            ranks = self._ours["unlabelled"]
            offset = module.loss.scale.least if self._ours["version"] == 1 else 0
            pending = [
                Pairs(reference.to(module.device), distorted.to(module.device), told.to(module.device) - offset, probes)
                for reference, distorted, told, probes in ranks[trainer.global_rank % len(ranks)]
            ]
            module.loss.labeller.restore(pending)
