"""From the ``trainer`` and ``callbacks`` sections to Lightning's ``Trainer``."""

import logging
import os
import warnings
from typing import Any

import lightning
import torch
from hydra.utils import instantiate
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.training.checkpoint_file import AtomicCheckpointIO
from proxiqa.training.config.parts import argument_names, make
from proxiqa.training.config.settings import Section, Settings, check_keys

_STEPS, _VALIDATION = "set steps", "set val_every"
#: Arguments that the loop cannot honour, and what does their job.
_REFUSED = {
    **dict.fromkeys(("max_epochs", "max_steps"), _STEPS),
    **dict.fromkeys(("gradient_clip_val", "gradient_clip_algorithm"), "set optimizer.clip"),
    **dict.fromkeys(("reload_dataloaders_every_n_epochs", "use_distributed_sampler"), "each step has its own batch"),
    "accumulate_grad_batches": "raise data.batch_size",
    "overfit_batches": "name a small folder in data.root",
    "log_every_n_steps": "set log_every",
    "logger": "use the logger group",
    "callbacks": "use the callbacks group",
    "enable_checkpointing": "set checkpoint_every",
    "inference_mode": "validation rebuilds the entropy tables, which must stay ordinary tensors",
    "barebones": "a run needs its callbacks",
}
_PRECISIONS = ("32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed")
_STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_true", "ddp_find_unused_parameters_false")


def quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("lightning.pytorch.profilers").setLevel(logging.INFO)  # which is how they give their results
    for message in (
        ".*does not have many workers",
        ".*LeafSpec",
        ".*Total length of `DataLoader` across ranks is zero",
        ".*number of training batches .* is smaller than the logging interval",
        ".*Checkpoint directory .* exists and is not empty",
        ".*resuming from a checkpoint that ended before the epoch ended",
    ):
        warnings.filterwarnings("ignore", message)


def build_trainer(
    settings: Settings, first: lightning.Callback, last: list[lightning.Callback], logger: Logger
) -> lightning.Trainer:
    """``first`` and ``last`` stand around the config's callbacks."""
    arguments = _arguments(settings.trainer)
    callbacks = [
        make(f"callbacks.{name}", Section(**values), lightning.Callback)
        for name, values in settings.callbacks.values.items()
        if values is not None
    ]
    plugins = arguments.pop("plugins", None) or []
    plugins = [AtomicCheckpointIO(), *(plugins if isinstance(plugins, list) else [plugins])]
    if "LOCAL_WORLD_SIZE" in os.environ:  # the launcher has decided
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        arguments.update(devices=devices, num_nodes=int(os.environ["WORLD_SIZE"]) // devices, strategy="ddp")
    elif SLURMEnvironment.detect():
        # Lightning's own requeueing writes checkpoints of its own, and the next run in that folder would load them.
        plugins.append(SLURMEnvironment(auto_requeue=False))
        tasks, nodes = int(os.environ["SLURM_NTASKS"]), int(os.environ.get("SLURM_NNODES", arguments["num_nodes"]))
        if tasks > 1:
            arguments.update(devices=tasks // nodes, num_nodes=nodes, strategy="ddp")
    if str(arguments.get("strategy")).startswith("ddp"):
        arguments["strategy"] = DDPStrategy(broadcast_buffers=False)

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    usual = {
        "num_sanity_val_steps": 0,
        "benchmark": not arguments.get("deterministic"),  # the crops have one size, so cuDNN may try its algorithms
        "enable_progress_bar": has(ProgressBar),
        "enable_model_summary": has(ModelSummary),
    }
    try:
        return lightning.Trainer(
            **{**usual, "default_root_dir": settings.run_dir, **arguments},
            max_epochs=-1,
            max_steps=settings.steps,
            log_every_n_steps=1,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            callbacks=[first, *callbacks, *last],
            plugins=plugins,
            logger=logger,
            enable_checkpointing=has(Checkpoint),
            inference_mode=False,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ProxiqaError(f"the trainer settings do not work: {first_line(error)}") from error


def _arguments(section: Section) -> dict[str, Any]:
    values = section.values
    check_keys("trainer.", values, ["threads", "tf32", "cuda_graph", *(argument_names(lightning.Trainer) or values)])
    if refused := next((key for key in values if key in _REFUSED), None):
        raise ProxiqaError(f"trainer.{refused} cannot be used here; {_REFUSED[refused]}")
    for key, choices in (("precision", _PRECISIONS), ("strategy", _STRATEGIES)):
        if not isinstance(values.get(key), dict | None) and str(values[key]) not in choices:
            raise ProxiqaError(f"trainer.{key}={values[key]} cannot be used here; choose from {', '.join(choices)}")
    if threads := values.pop("threads", None):
        torch.set_num_threads(threads)
    switches = {key: values.pop(key, True) for key in ("tf32", "cuda_graph")}
    for key, value in switches.items():
        if not isinstance(value, bool):
            raise ProxiqaError(f"trainer.{key} must be true or false, not {value}")
    # Products of matrices stay in full precision: the priors take small differences of them.
    torch.backends.cudnn.allow_tf32 = switches["tf32"]
    return instantiate(values, _convert_="all")
