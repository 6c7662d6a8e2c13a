"""Building a job's metric, codec, data and proxy. Choices that the config leaves open are written back into it."""

import inspect
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import nn

from proxiqa.codecs.base import Codec
from proxiqa.coding.model_file import build_codec, read_model
from proxiqa.coding.shipped import find_model
from proxiqa.data.module import ImageData
from proxiqa.errors import ProxiqaError, first_line, warn
from proxiqa.io.tensor_files import foreign_weights
from proxiqa.metrics.base import Metric
from proxiqa.metrics.psnr import Mse
from proxiqa.proxies.base import Proxy
from proxiqa.proxies.direct import Direct
from proxiqa.runtime.plugins import allow_local_imports, locate
from proxiqa.sensitivity.weighers import load_weigher
from proxiqa.training.checkpoints import read_checkpoint
from proxiqa.training.job import Job
from proxiqa.training.module import ProxIQA
from proxiqa.training.objective import Objective
from proxiqa.training.optimisation import Optimisation

_START = "lite-mse"
_CROP, _LARGEST_CROP = 128, 4096
_CALIBRATION_CROPS, _INITIALISATION_CROPS = 32, 128


def assemble(job: Job) -> tuple[ProxIQA, ImageData]:
    config = job.config
    allow_local_imports()
    torch.manual_seed(config["seed"])
    stored = read_checkpoint(job.checkpoint) if job.checkpoint else None
    metric = _make("metric", config["metric"], Metric)
    codec, fresh = (build_codec(stored["codec"]), False) if stored else _starting_codec(job)
    if codec.lmbda_range and "lmbda" in job.typed:
        warn(f"lmbda is ignored, since one {codec.architecture} model serves all rates")

    crop = config["data"]["crop"] = config["data"].get("crop") or _least_crop(metric, codec)
    labelling = metric.for_crops(crop)
    try:
        labelling.check_size(crop, crop)
    except ProxiqaError as error:
        raise ProxiqaError(f"a crop of {error}; raise data.crop, or leave it unset") from error
    proxy = _proxy(config["proxy"], labelling, crop)
    data = _make("data", config["data"], ImageData, seed=config["seed"])
    if config["share"] is None and config["alpha"] is None:
        config["share"] = metric.share
    weigher = load_weigher(str(config["sensitivity"])) if config["sensitivity"] else None
    objective = Objective(labelling, config["alpha"], config["share"], config["tilt"], weigher)
    if weigher:
        objective.scale_weights(data.sample(_CALIBRATION_CROPS))

    defaults = asdict(codec.recipe)
    fine_tune_lr = defaults.pop("fine_tune_lr")
    for key, value in {**defaults, "lr": codec.recipe.lr if fresh else fine_tune_lr}.items():
        if config["optimizer"][key] is None:
            config["optimizer"][key] = value
    module = ProxIQA(
        codec.to(memory_format=codec.training_format),  # type: ignore[call-overload]
        proxy,
        objective,
        metric,
        Optimisation(**config["optimizer"]),
        **{key: config[key] for key in ("lmbda", "steps", "val_every", "log_every", "lag", "seed", "compile")},
    )
    if stored:
        module.step = stored["step"]
        if module.step > module.steps:
            raise ProxiqaError(f"the checkpoint is at step {module.step}, past steps={module.steps}")
        if stored["data_digest"] != data.batches.index.digest:
            warn("the training files have changed since the checkpoint, so the run will see other batches")
    else:
        objective.calibrate(data.sample(_CALIBRATION_CROPS))
        if fresh and type(codec).initialise is not Codec.initialise:
            codec.initialise(data.sample(_INITIALISATION_CROPS))
    return module, data


def _make(section: str, settings: dict[str, Any], kind: type, **more: Any) -> Any:
    if "_target_" not in settings:
        raise ProxiqaError(f"the {section} config must name a class in `_target_`")
    try:
        made = instantiate({**settings, "_target_": locate(settings["_target_"])}, _convert_="all", **more)
    except InstantiationException as error:
        raise ProxiqaError(f"cannot build the {section}: {first_line(error.__cause__ or error)}") from error
    if not isinstance(made, kind):
        raise ProxiqaError(f"the {section} {settings['_target_']} is not a {kind.__name__}")
    return made


def _starting_codec(job: Job) -> tuple[Codec, bool]:
    """The codec to train, and whether its weights are fresh."""
    config = job.config
    settings = dict(config["codec"])
    weights = settings.pop("weights", None)
    codec = _as_codec(_make("codec", settings, nn.Module), settings)
    if config["init"] == "auto":
        fits = codec.architecture == "lite" and not weights and read_model(find_model(_START))[0].spec == codec.spec
        config["init"] = _START if fits else None
    if config["init"] is None:
        if weights:
            _load_weights(codec, Path(str(weights)).expanduser())
        return codec, not weights
    if weights:
        raise ProxiqaError("give either init or codec.weights, not both")
    path = find_model(str(config["init"]))
    start_codec, info = read_model(path)
    asked = {key.partition(".")[2] for key in job.typed if key.partition(".")[0] == "codec"}
    if asked and (
        codec.architecture != start_codec.architecture
        or any(codec.arguments.get(key) != start_codec.arguments.get(key) for key in asked | {"name"})
    ):
        raise ProxiqaError(f"init={config['init']} holds {start_codec.spec}, which is not the codec that was asked for")
    if start_codec.spec != codec.spec:
        target = f"{type(start_codec).__module__}.{type(start_codec).__qualname__}"
        config["codec"] = {"_target_": target, **info.spec["arguments"]}
    return start_codec, False


def _as_codec(network: nn.Module, settings: dict[str, Any]) -> Codec:
    """A ``_target_`` may name a CompressAI model class directly."""
    if isinstance(network, Codec):
        return network
    from compressai.registry import MODELS

    from proxiqa.codecs.zoo import CompressAICodec

    for name, kind in MODELS.items():
        if kind is type(network):
            return CompressAICodec(name, **{key: value for key, value in settings.items() if key != "_target_"})
    raise ProxiqaError(f"{settings['_target_']} is neither a proxiqa.Codec nor a model registered with CompressAI")


def _load_weights(codec: Codec, path: Path) -> None:
    from proxiqa.codecs.compressai_base import CompressAIBase

    if not isinstance(codec, CompressAIBase):
        raise ProxiqaError("codec.weights is for CompressAI architectures; start from a proxiqa model with init=")
    with foreign_weights(path, "a codec of these sizes") as state:
        codec.load_weights(state)


def _least_crop(metric: Metric, codec: Codec) -> int:
    sizes = range(_CROP + -_CROP % codec.alignment, _LARGEST_CROP, codec.alignment)
    return next((size for size in sizes if metric.for_crops(size).can_score(size, size)), _CROP)


def _proxy(settings: dict[str, Any], metric: Metric, crop: int) -> Proxy:
    if isinstance(metric, Mse):
        return Direct()  # the baseline needs no stand-in
    sized = "_target_" in settings and "crop" in inspect.signature(locate(settings["_target_"])).parameters
    proxy = _make("proxy", settings, Proxy, **({"crop": crop} if sized else {}))
    if isinstance(proxy, Direct) and not metric.differentiable:
        raise ProxiqaError(f"{metric.name} has no gradient, so proxy=direct cannot train for it; use proxy=stats")
    return proxy
