"""One job on one rank, from its settings to its model file."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing

import lightning
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from proxiqa.data.module import ImageData
from proxiqa.errors import ProxiqaError, first_line, warn
from proxiqa.io.files import remove_partial_files
from proxiqa.proxies.crop_check import crop_warning
from proxiqa.proxies.networks import Direct
from proxiqa.training.callbacks.checkpoints import Keeper, Stamp
from proxiqa.training.callbacks.logs import MetricsCsv, check_logger, chosen_loggers, log_files
from proxiqa.training.callbacks.progress import Recorder
from proxiqa.training.callbacks.signals import Termination
from proxiqa.training.checkpoint_file import load_checkpoint
from proxiqa.training.config.assembly import assemble
from proxiqa.training.config.hardware import choices_made
from proxiqa.training.config.job import Job
from proxiqa.training.config.trainer import build_trainer, quieten_lightning
from proxiqa.training.module import ProxIQA
from proxiqa.training.reporting.comparison import anchors_to_test, images_to_test, report_run
from proxiqa.training.run_folder import RunFolder

_BUDGET_MISS = 0.25  # dB; the estimate rests on the last twenty batches


def run(job: Job, rank: int = 0) -> None:
    quieten_lightning()
    if rank:
        warnings.simplefilter("ignore")  # rank 0 says the same
    check_logger(job.settings.logger)
    images_to_test(job.settings)  # so that a wrong folder or anchor is refused now, and not after the sweep
    if job.settings.report:
        anchors_to_test(job.settings)
    module, data = assemble(job)
    settings, folder, step = module.settings, job.folder, job.checkpoint.step if job.checkpoint else 0
    saves = not rank and not settings.fast_dev_run
    recorder, keeper = Recorder(module, folder, data.skipped), Keeper(module, folder, step)
    termination, table = Termination(keeper), MetricsCsv(folder)
    trainer = build_trainer(settings, recorder, [Stamp(module), termination, keeper], table)
    if not rank:
        print(_announcement(job, module, data, trainer), file=sys.stderr)
        if not step and (warning := crop_warning(module.loss.metric, data.batches.pictures(), data.batches.crop)):
            warn(warning)
    with ExitStack() as stack:
        others: list[Logger] = []
        if saves:
            remove_partial_files(folder.checkpoint.parent)
            folder.write_config(settings.record())
            table.file.start(_earlier_rows(job))
            others = stack.enter_context(chosen_loggers(folder, settings))
            trainer.loggers = [table, *others]
        if job.checkpoint and step == settings.steps:  # killed between its last step and its export
            module.load_state_dict(load_checkpoint(job.checkpoint.path)["state_dict"])
        else:
            with closing(module.loss), closing(recorder), termination.catching_signals():
                _fit(trainer, module, data, job)
            step = trainer.global_step
        if saves:
            _publish(folder, module, step, others, len(recorder.skipped_files))
            if settings.report and data.validation_files:
                start = settings.init if module.codec.lmbda_range else None
                report_run(folder, start, module.loss.metric, data.validation_files, others)
        elif not rank:
            print(f"The trial of {step} steps passed. With fast_dev_run nothing is saved.")


def _fit(trainer: lightning.Trainer, module: ProxIQA, data: ImageData, job: Job) -> None:
    try:
        trainer.fit(
            module, datamodule=data, ckpt_path=job.checkpoint.path if job.checkpoint else None, weights_only=True
        )
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, MisconfigurationException) or "Early stopping conditioned" in str(error):
            raise ProxiqaError(f"a callback or a trainer setting does not work: {first_line(error)}") from error
        raise


def _publish(folder: RunFolder, module: ProxIQA, step: int, loggers: Sequence[Logger], skipped_files: int) -> None:
    planned, record = module.settings.steps, module.settings.but(steps=step).record()
    if step < planned:
        record["planned_steps"] = planned  # which set the learning rate's schedule
        print(f"Stopped early, after {step} of {planned} steps.", file=sys.stderr)
    if module.twin:
        budget = module.twin.budget
        record["share"] = round(budget.share.item(), 4)  # with which `init=` goes on
        print(f"At share={record['share']}, the last crops cost {budget.cost:.2f} dB of PSNR against MSE training.")
        if abs(budget.cost - budget.decibels) > _BUDGET_MISS:
            warn(f"psnr_budget={budget.decibels:g} was not reached; a longer run has more time to adapt")
    module.codec.cpu().update()
    folder.publish(module.codec, record)
    log_files(loggers, "model", folder.model)
    for count, what in (
        (skipped_files, "unreadable or too small files that were skipped"),
        (module.health.verdict().skipped, "steps that were skipped because their loss or gradient was not finite"),
        (module.loss.labeller.dropped, f"labels that were dropped because {module.loss.metric.name} gave NaN"),
    ):
        if count:
            warn(f"{what}: {count}")
    print(f"model:  {folder.model}\nplot:   {folder.plot}", flush=True)


def _earlier_rows(job: Job) -> list[dict[str, float]]:
    """The log up to the checkpoint. Later rows are of steps that will be taken again."""
    if job.checkpoint is None:
        return []
    rows = RunFolder(job.checkpoint.path.absolute().parents[1]).read_metrics()
    return [row for row in rows if row["step"] <= job.checkpoint.step]


def _announcement(job: Job, module: ProxIQA, data: ImageData, trainer: lightning.Trainer) -> str:
    settings, proxy, crop = module.settings, module.loss.proxy, data.batches.crop
    start = f"step {job.checkpoint.step}" if job.checkpoint else settings.init or settings.codec.get("weights")
    way = "its own gradient" if isinstance(proxy, Direct) else type(proxy).__name__
    device, ranks = trainer.strategy.root_device.type, trainer.world_size
    where = f" on {ranks} ranks" if ranks > 1 else ""
    tf32 = " with TF32 convolutions" if device == "cuda" and settings.trainer.get("tf32", True) else ""
    layout = str(module.codec.training_format).removeprefix("torch.")
    return (
        f"Training {module.codec.arguments.get('name', module.codec.architecture)} from {start or 'scratch'} "
        f"for {module.loss.metric.name}, through {way}, "
        f"for {settings.steps} steps of {data.batches.batch_size * ranks} crops of {crop}×{crop}{where}.\n"
        f"Data: {data.training_files} images from {data.source}; {len(data.validation_files)} more for validation.\n"
        f"Device: {device}, {trainer.precision}{tf32}, {layout}; labellers: {module.loss.labeller.threads}; "
        f"{choices_made(settings)}\n"
        f"Run folder: {job.folder.path}"
    )
