"""Building a job's metric, codec, data and loss."""

import torch

from proxiqa.codecs.base import Codec
from proxiqa.data.module import ImageData
from proxiqa.errors import ProxiqaError, warn
from proxiqa.metrics.base import Metric
from proxiqa.proxies.loss import ProxyLoss
from proxiqa.proxies.networks import Proxy
from proxiqa.runtime.plugins import load_plugins
from proxiqa.training.config.inheritance import chosen_metric, weighted
from proxiqa.training.config.job import Job
from proxiqa.training.config.parts import make
from proxiqa.training.config.start import resumed_codec, starting_codec
from proxiqa.training.module import ProxIQA
from proxiqa.training.objective import Objective
from proxiqa.training.optimisation import with_recipe

_CROP, _LARGEST_CROP = 128, 4096
_CALIBRATION_CROPS, _INITIALISATION_CROPS = 32, 128


def assemble(job: Job) -> tuple[ProxIQA, ImageData]:
    """The module's ``settings`` are the job's, with every open choice filled in."""
    load_plugins()
    torch.manual_seed(job.settings.seed)
    stored = job.checkpoint
    start = resumed_codec(stored.codec, job.settings) if stored else starting_codec(job.settings, job.typed)
    start, codec = start._replace(settings=start.settings.but(metric=chosen_metric(start))), start.codec
    metric = make("metric", start.settings.metric, Metric)  # type: ignore[type-abstract]
    settings, goes_on = weighted(start, metric, job.typed)
    if codec.lmbda_range and "lmbda" in job.typed:
        warn(f"lmbda is ignored, since one {codec.architecture} model serves all rates")
    crop = settings.data.crop or _least_crop(metric, codec)
    try:
        metric.for_crops(crop).check_size(crop, crop)
    except ProxiqaError as error:
        raise ProxiqaError(f"a crop of {error}; raise data.crop, or leave it unset") from error
    optimizer = with_recipe(settings.optimizer, codec, start.fresh, goes_on)
    settings = settings.but(data=settings.data.but(crop=crop), optimizer=optimizer)

    proxy = make("proxy", settings.proxy, Proxy, crop=crop)  # type: ignore[type-abstract]
    proxy.clip = optimizer.clip
    # The objective has the pixel term.
    loss = ProxyLoss(metric, proxy, share=1, lag=settings.lag, seed=settings.seed, wait=settings.wait_for_labels)
    data = make("data", settings.data, ImageData, seed=settings.seed)
    objective = Objective(codec, loss.scale, settings)
    if settings.sensitivity:
        objective.scale_weights(data.sample(_CALIBRATION_CROPS))
    if stored:
        loss.scale.metric_for(torch.empty(0, 3, crop, crop))  # as calibrating does; a compiled step would notice later
        if stored.step > settings.steps:
            raise ProxiqaError(f"the checkpoint is at step {stored.step}, past steps={settings.steps}")
        if stored.data_digest != data.batches.index.digest:
            warn("the training files have changed since the checkpoint, so the run will see other batches")
    else:
        loss.calibrate(data.sample(_CALIBRATION_CROPS))
        if not loss.scale.known:
            raise ProxiqaError(f"the training images are too flat to tell what {metric.name} is worth; use photos")
        if start.fresh and (type(codec).initialise is not Codec.initialise or codec.start == "transform"):
            codec.initialise(images := data.sample(_INITIALISATION_CROPS))
            codec.aim(images, objective.lmbda)
    codec.to(memory_format=codec.training_format)  # type: ignore[call-overload]
    return ProxIQA(codec, loss, objective, data.batches, settings), data


def _least_crop(metric: Metric, codec: Codec) -> int:
    sizes = range(_CROP + -_CROP % codec.multiple, _LARGEST_CROP, codec.multiple)
    return next((size for size in sizes if metric.for_crops(size).can_score(size, size)), _CROP)
