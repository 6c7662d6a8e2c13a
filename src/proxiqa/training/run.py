"""One job on one rank, from its settings to its model file."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import lightning
import yaml
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from proxiqa.coding.model_file import write_model
from proxiqa.data.module import ImageData
from proxiqa.errors import ProxiqaError, first_line, warn
from proxiqa.io.files import remove_partial_files, write_text
from proxiqa.proxies.crop_check import crop_warning
from proxiqa.proxies.direct import Direct
from proxiqa.training.assembly import assemble
from proxiqa.training.checkpoints import Stamp, load_checkpoint
from proxiqa.training.comparison import anchors_to_test, beside_jpeg, compare_with_start, images_to_test
from proxiqa.training.job import Job
from proxiqa.training.keeping import Keeper
from proxiqa.training.loggers import MetricsCsv, check_logger, chosen_loggers, log_evaluation, log_files
from proxiqa.training.module import ProxIQA
from proxiqa.training.recording import Recorder
from proxiqa.training.run_folder import RunFolder
from proxiqa.training.settings import Part
from proxiqa.training.trainer import build_trainer, quieten_lightning


def run(job: Job, rank: int = 0) -> None:
    quieten_lightning()
    if rank:
        warnings.simplefilter("ignore")  # rank 0 says the same
    check_logger(job.settings.logger)
    images_to_test(job.settings)  # so that a wrong folder or anchor is refused now, and not after the sweep
    if job.settings.report:
        anchors_to_test(job.settings)
    module, data = assemble(job)
    settings, folder = module.settings, job.folder
    recorder, keeper = Recorder(folder), Keeper(folder, settings.checkpoint_every, module.step)
    table = MetricsCsv(folder, _earlier_rows(job, module.step))
    trainer = build_trainer(settings, [Stamp(settings, data.batches.index.digest), recorder, keeper], table)
    if not rank:
        print(_announcement(job, module, data, trainer.world_size), file=sys.stderr)
        metric, batches = module.loss.metric, data.batches
        if not job.checkpoint and (warning := crop_warning(metric, batches.pictures(), batches.crop)):
            warn(warning)
    with ExitStack() as stack:
        stack.callback(module.loss.labeller.close)
        others: list[Logger] = []
        if not rank and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            remove_partial_files(folder.checkpoint.parent)
            write_text(folder.config, yaml.safe_dump(settings.record(), sort_keys=False, allow_unicode=True))
            table.file.start()
            others = stack.enter_context(chosen_loggers(folder, settings.logger, Part.of(settings.record())))
            trainer.loggers = [table, *others]
        stack.callback(recorder.close)
        if job.checkpoint and module.step == settings.steps:  # killed between its last step and its export
            module.load_state_dict(load_checkpoint(job.checkpoint)["state_dict"])
        else:
            with keeper.catching_signals():
                _fit(trainer, module, data, job)
        recorder.close()
        if not rank and trainer.fast_dev_run:  # type: ignore[attr-defined]
            print(f"The trial of {module.step} steps passed. With fast_dev_run nothing is saved.")
        elif not rank:
            _finish(folder, module, data, others, len(recorder.skipped_files))


def _fit(trainer: lightning.Trainer, module: ProxIQA, data: ImageData, job: Job) -> None:
    try:
        trainer.fit(module, datamodule=data, ckpt_path=job.checkpoint, weights_only=True)
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, MisconfigurationException) or "Early stopping conditioned" in str(error):
            raise ProxiqaError(f"a callback or a trainer setting does not work: {first_line(error)}") from error
        raise


def _finish(folder: RunFolder, module: ProxIQA, data: ImageData, loggers: Sequence[Logger], skipped_files: int) -> None:
    settings = module.settings
    record = replace(settings, steps=module.step).record()
    if module.step < settings.steps:
        record["planned_steps"] = settings.steps  # which set the learning rate's schedule
        print(f"Stopped early, after {module.step} of {settings.steps} steps.", file=sys.stderr)
    module.codec.cpu().update()
    write_model(folder.model, module.codec, record)
    log_files(loggers, "model", folder.model)
    for count, what in (
        (skipped_files, "unreadable or too small files that were skipped"),
        (module.health.verdict().skipped, "steps that were skipped because their loss or gradient was not finite"),
        (module.loss.labeller.dropped, f"labels that were dropped because {module.loss.metric.name} gave NaN"),
    ):
        if count:
            warn(f"{what}: {count}")
    print(f"model:  {folder.model}\nplot:   {folder.plot}", flush=True)
    if settings.report and data.validation_files:
        try:
            _compare(folder, module, data.validation_files, loggers)
        except ProxiqaError as error:  # the model is safe, so the run has not failed
            warn(f"there is no comparison on the validation images: {error}")


def _compare(folder: RunFolder, module: ProxIQA, images: Sequence[Path], loggers: Sequence[Logger]) -> None:
    start, metric = module.settings.init, module.loss.metric
    if start and module.codec.lmbda_range:
        evaluation = compare_with_start(folder, start, metric, images)
        log_evaluation(loggers, evaluation)
        print(f"On {len(evaluation.results.images)} images that were not trained on (negative is better):")
        print(evaluation.summary(), flush=True)
    else:
        table = beside_jpeg(folder, metric, images)
        print(f"On {len(images)} images that were not trained on, beside JPEG at the same rate:\n{table}", flush=True)


def _earlier_rows(job: Job, step: int) -> list[dict[str, float]]:
    """The log up to the checkpoint. Later rows are of steps that will be taken again."""
    if job.checkpoint is None:
        return []
    return [row for row in RunFolder(job.checkpoint.absolute().parents[1]).read_metrics() if row["step"] <= step]


def _announcement(job: Job, module: ProxIQA, data: ImageData, ranks: int) -> str:
    settings, proxy = module.settings, module.loss.proxy
    start = f"step {module.step}" if job.checkpoint else settings.init or settings.codec.get("weights") or "scratch"
    way = "its own gradient" if isinstance(proxy, Direct) else type(proxy).__name__
    crop = data.batches.crop
    return (
        f"Training {module.codec.arguments.get('name', module.codec.architecture)} from {start} "
        f"for {module.loss.metric.name}, through {way}, "
        f"for {settings.steps} steps of "
        f"{data.batches.batch_size * ranks} crops of {crop}×{crop}{f' on {ranks} ranks' * (ranks > 1)}.\n"
        f"Data: {data.training_files} images from {data.source}; {len(data.validation_files)} more for validation.\n"
        f"Run folder: {job.folder.path}"
    )
