"""The codec that a run starts from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError
from torch import nn

from proxiqa.codecs.base import Codec
from proxiqa.coding.model_file import build_codec, read_info, read_model
from proxiqa.coding.shipped import find_model, shipped_models
from proxiqa.errors import ProxiqaError
from proxiqa.io.tensor_files import foreign_weights
from proxiqa.training.config.parts import make
from proxiqa.training.config.pretrained import PREFIX, find_pretrained
from proxiqa.training.config.settings import DataSection, Section, Settings, Weighting
from proxiqa.training.run_folder import RunFolder


class TrainedFor(NamedTuple):
    """What the model that ``init=`` names was trained for, as far as it says."""

    metric: Section = Section()
    weighting: Weighting = Weighting()
    #: Whether ``metric`` is from the user's own config, and so may name code.
    trusted: bool = False
    crop: int | None = None


class Start(NamedTuple):
    codec: Codec
    #: With ``init`` and ``codec`` as they turned out.
    settings: Settings
    #: Whether its weights are untrained.
    fresh: bool = False
    trained_for: TrainedFor = TrainedFor()


def starting_codec(settings: Settings, typed: frozenset[str]) -> Start:
    init, weights, codec = settings.init, settings.codec.get("weights"), _build(settings.codec.without("weights"))
    asked_start = settings.codec.get("start") if "codec.start" in typed else None
    if weights and init not in ("auto", None):
        raise ProxiqaError("give either init or codec.weights, not both")
    if weights:
        _load_weights(codec, Path(str(weights)).expanduser())
        return _trained(codec, asked_start, settings.but(init=None))
    if init == "auto":
        base = shipped_models().get(f"{codec.architecture}-mse")
        if base and read_info(base).spec == codec.spec:  # made to be fine-tuned, so its metric is not inherited
            return Start(read_model(base)[0], settings.but(init=base.stem))
    if init is None or init == "auto":
        return Start(codec, settings.but(init=None), fresh=True)

    if init.startswith(PREFIX):
        zoo = find_pretrained(init)
        section, trained = Section(**zoo.codec), _build(Section(**zoo.codec))
        _load_weights(trained, zoo.weights)
        if (trained := _as_asked(codec, trained, settings, typed)) is codec:
            section = settings.codec
        trained_for = TrainedFor(Section(**zoo.metric), Weighting(lmbda=zoo.lmbda), trusted=True)
        return _trained(trained, asked_start, settings.but(codec=section), trained_for)
    trained, info = read_model(path := find_model(init))
    trained = _as_asked(codec, trained, settings, typed)
    if trained.spec != codec.spec:
        target = f"{type(trained).__module__}.{type(trained).__qualname__}"
        settings = settings.but(codec=Section(**{"_target_": target, **info.spec["arguments"]}))
    began = asked_start or (info.config.get("codec") or {}).get("start")
    return _trained(trained, began, settings, _trained_for(init, path, info.config))


def resumed_codec(spec: dict[str, Any], settings: Settings) -> Start:
    """Without its weights, which the checkpoint has."""
    codec = build_codec(spec)
    codec.start = settings.codec.get("start", codec.start)
    return Start(codec, settings)


def _trained_for(init: str, model: Path, record: Mapping[str, Any]) -> TrainedFor:
    folder = RunFolder(model.parent)
    trusted = Path(init).expanduser().is_dir() and folder.read_config().get("metric") == record.get("metric")
    try:
        weighting = Weighting(**{key: record.get(key) for key in Weighting.model_fields})
        crop = DataSection.model_validate(record.get("data")).crop
        return TrainedFor(Section.model_validate(record.get("metric")), weighting, trusted, crop)
    except ValidationError as error:
        raise ProxiqaError(f"{model} is damaged: its record of training holds {error.errors()[0]['input']}") from error


def _as_asked(configured: Codec, trained: Codec, settings: Settings, typed: frozenset[str]) -> Codec:
    """The trained codec, or a variant of it that was asked for and has taken over its weights."""
    asked = {key.partition(".")[2] for key in typed if key.partition(".")[0] == "codec"}
    changed = {key for key, value in configured.arguments.items() if value != trained.arguments.get(key)}
    alike = configured.architecture == trained.architecture
    if asked and (not alike or changed & (asked | {"name"})):
        if configured.take_over(trained):
            return configured
        raise ProxiqaError(f"init={settings.init} holds {trained.spec}, which is not the codec that was asked for")
    # Other codecs' files spell out their defaults, so only for this one does a size in a file ask for anything.
    grows = alike and configured.architecture == "standard" and changed & settings.codec.values.keys()
    return configured if grows and configured.take_over(trained) else trained


def _trained(codec: Codec, began: str | None, settings: Settings, trained_for: TrainedFor | None = None) -> Start:
    """Trained weights go on in the way that suits how they ``began``."""
    if codec.start is not None:
        codec.start = "transform" if began == "transform" else "random"
        settings = settings.but(codec=settings.codec.but(start=codec.start))
    return Start(codec, settings, trained_for=trained_for or TrainedFor())


def _build(section: Section) -> Codec:
    """A ``_target_`` may also name a CompressAI model class directly."""
    start, section = section.get("start"), section.without("start")
    network = make("codec", section, nn.Module)
    if isinstance(network, Codec):
        if start is not None and network.start is not None:
            if start not in ("transform", "random"):
                raise ProxiqaError(f"codec.start must be transform or random, not {start}")
            network.start = start
        return network
    from proxiqa.codecs.compressai import registered_codec, registered_name

    return registered_codec(registered_name(type(network)), **section.without("_target_").values)


def _load_weights(codec: Codec, path: Path) -> None:
    from proxiqa.codecs.compressai import CompressAIBase

    if not isinstance(codec, CompressAIBase):
        raise ProxiqaError("codec.weights is for CompressAI architectures; start from a proxiqa model with init=")
    with foreign_weights(path, "a codec of these sizes") as state:
        codec.load_weights(state)
