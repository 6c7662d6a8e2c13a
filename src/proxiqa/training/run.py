"""One job on one rank, from its config to its model file."""

import logging
import os
import sys
import warnings
from contextlib import ExitStack
from typing import Any

import lightning
import torch
import yaml
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from proxiqa.coding.model_file import write_model
from proxiqa.data.module import ImageData
from proxiqa.errors import ProxiqaError, first_line, warn
from proxiqa.io.files import remove_partial_files, write_text
from proxiqa.io.tensor_files import read_pickled_tensors
from proxiqa.proxies.direct import Direct
from proxiqa.training.assembly import assemble
from proxiqa.training.checkpoints import AtomicCheckpointIO, Checkpoints
from proxiqa.training.comparison import compare_with_start
from proxiqa.training.job import Job
from proxiqa.training.module import ProxIQA
from proxiqa.training.recording import Recorder
from proxiqa.training.run_folder import RunFolder
from proxiqa.training.tracking import Tracker, track


def run(job: Job, rank: int = 0) -> None:
    _quieten_lightning()
    if rank:
        warnings.simplefilter("ignore")  # rank 0 says the same
    module, data = assemble(job)
    with ExitStack() as stack:
        recorder = Recorder(job.folder, Tracker(), _earlier_rows(job, module.step))
        stack.callback(module.labeller.close)
        checkpoints = Checkpoints(
            job.folder.checkpoint, job.config["checkpoint_every"], job.config, data.batches.index.digest
        )
        trainer = _trainer(job.config["trainer"], module, [recorder, checkpoints])
        if not rank:
            print(_announcement(job, module, data, trainer.world_size), file=sys.stderr)
            remove_partial_files(job.folder.checkpoint.parent)
            write_text(job.folder.config, yaml.safe_dump(job.config, sort_keys=False, allow_unicode=True))
            options = dict(job.config["logger"])
            if options.pop("backend") == "wandb":
                recorder.tracker = stack.enter_context(track(job.folder.path, job.config, **options))
        stack.callback(recorder.close)
        if job.checkpoint and module.step == module.steps:  # killed between its last step and its export
            module.load_state_dict(read_pickled_tensors(job.checkpoint)["state_dict"])
        else:
            try:
                trainer.fit(module, datamodule=data, ckpt_path=job.checkpoint, weights_only=True)
            except SIGTERMException:  # which would end the process with the status of a success
                raise ProxiqaError(f"terminated at step {module.step}; go on with resume={job.folder.path}") from None
        recorder.close()
        if not rank:
            _finish(job, module, data, recorder)


def _finish(job: Job, module: ProxIQA, data: ImageData, recorder: Recorder) -> None:
    module.codec.cpu().update()
    write_model(job.folder.model, module.codec, job.config)
    recorder.tracker.log_files("model", job.folder.model)
    if recorder.skipped_files:
        warn(f"unreadable or too small files that were skipped: {len(recorder.skipped_files)}")
    if module.skipped_steps:
        warn(f"steps that were skipped because their loss or gradient was not finite: {module.skipped_steps}")
    print(f"model:  {job.folder.model}\nplot:   {job.folder.plot}", flush=True)
    if job.config["report"] and job.config["init"] and module.codec.lmbda_range and data.validation_files:
        try:
            evaluation = compare_with_start(job.folder, str(job.config["init"]), module.metric, data.validation_files)
        except ProxiqaError as error:  # the model is safe, so the run has not failed
            warn(f"there is no comparison with the starting model: {error}")
            return
        recorder.tracker.log_evaluation(evaluation)
        print(f"On {len(evaluation.results.images)} images that were not trained on (negative is better):")
        print(evaluation.summary(), flush=True)


def _quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        ".*does not have many workers",
        ".*LeafSpec",
        ".*Total length of `DataLoader` across ranks is zero",
    ):
        warnings.filterwarnings("ignore", message)


def _earlier_rows(job: Job, step: int) -> list[dict[str, float]]:
    """The log up to the checkpoint. Later rows are of steps that will be taken again."""
    if job.checkpoint is None:
        return []
    return [row for row in RunFolder(job.checkpoint.absolute().parents[1]).read_metrics() if row["step"] <= step]


def _trainer(settings: dict[str, Any], module: ProxIQA, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    settings = dict(settings)
    if threads := settings.pop("threads", None):
        torch.set_num_threads(threads)
    if "LOCAL_WORLD_SIZE" in os.environ:  # the launcher has decided
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        settings.update(devices=devices, num_nodes=int(os.environ["WORLD_SIZE"]) // devices)
    if settings["strategy"] == "ddp" or int(os.environ.get("WORLD_SIZE", 1)) > 1:
        settings["strategy"] = DDPStrategy(broadcast_buffers=False)
    try:
        return lightning.Trainer(
            **settings,
            max_epochs=module.epochs_left(),
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            callbacks=callbacks,
            plugins=[AtomicCheckpointIO()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,  # validation rebuilds the entropy tables, which must stay ordinary tensors
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ProxiqaError(f"the trainer settings do not work: {first_line(error)}") from error


def _announcement(job: Job, module: ProxIQA, data: ImageData, ranks: int) -> str:
    config = job.config
    start = config["init"] or config["codec"].get("weights") or "scratch"
    start = f"step {module.step}" if job.checkpoint else start
    proxy = "its own gradient" if isinstance(module.proxy, Direct) else type(module.proxy).__name__
    crop = data.batches.crop
    return (
        f"Training {module.codec.arguments.get('name', module.codec.architecture)} from {start} "
        f"for {module.metric.name}, through {proxy}, for {module.steps} steps of "
        f"{data.batches.batch_size * ranks} crops of {crop}×{crop}{f' on {ranks} ranks' * (ranks > 1)}.\n"
        f"Data: {data.training_files} images from {data.source}; {len(data.validation_files)} more for validation.\n"
        f"Run folder: {job.folder.path}"
    )
