"""The codec's optimiser and its schedule."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial

import torch
from torch.optim import Optimizer

from proxiqa.codecs.base import Codec
from proxiqa.errors import ProxiqaError
from proxiqa.runtime.soap import Soap
from proxiqa.training.config.settings import OptimizerSettings


@dataclass(frozen=True)
class Recipe:
    """How an architecture is best optimised. It fills the keys of ``optimizer`` that the config leaves null."""

    name: str = "adam"
    lr: float = 1e-4
    #: For trained weights that turn to another metric or weighting, and for those that go on with their own. Those
    #: are at an optimum already, and a high rate only adds noise and fits the new pictures.
    fine_tune_lr: float = 1e-4
    going_on_lr: float = 1e-5
    warmup: int = 0
    #: Beginnings of the names of the parameters that start near their optimum, and get ``slow_pace`` of the rate.
    slow: tuple[str, ...] = ()
    slow_pace: float = 1.0


_RECIPES = {
    "lite": Recipe("soap", 4e-3, 1e-3, 2e-5, warmup=30, slow=("transform.", "inverse."), slow_pace=0.15),
    "standard": Recipe("soap", 3e-3, 5e-4, 5e-6, warmup=30, slow=("fine.", "coarse."), slow_pace=0.5),
    "lifting": Recipe("soap", 1e-2, 2e-3, 1e-4, warmup=20, slow=("wavelets.",), slow_pace=0.3),
}
_TRANSFORM_START = Recipe("soap", 3e-2, 5e-3, 5e-3, warmup=20, slow=("network.g_", "network.h_"), slow_pace=0.05)
_DEEP_TRANSFORM_START = Recipe("soap", 4e-3, 2e-3, 2e-3, warmup=20, slow=("network.g_",), slow_pace=0.05)


def _recipe_for(codec: Codec) -> Recipe:
    if codec.start == "transform":
        return _DEEP_TRANSFORM_START if codec.architecture == "cheng2020-gmm" else _TRANSFORM_START
    return _RECIPES.get(codec.architecture, Recipe())


def with_recipe(settings: OptimizerSettings, codec: Codec, fresh: bool, goes_on: bool) -> OptimizerSettings:
    """The settings with their open choices filled in."""
    recipe = _recipe_for(codec)
    return settings.but(
        name=settings.name or recipe.name,
        lr=settings.lr or (recipe.lr if fresh else recipe.going_on_lr if goes_on else recipe.fine_tune_lr),
        warmup=recipe.warmup if settings.warmup is None else settings.warmup,
    )


def build_optimizer(
    settings: OptimizerSettings, codecs: Sequence[Codec], bf16: bool, replay_on: torch.device | None = None
) -> Optimizer:
    """For codecs of one architecture."""
    named = [pair for codec in codecs for pair in codec.named_parameters()]
    for prefix in settings.freeze:
        if not (chosen := [each for name, each in named if fnmatchcase(name, f"{prefix}*")]):
            raise ProxiqaError(f"optimizer.freeze: no parameter's name starts with {prefix}")
        for parameter in chosen:
            parameter.requires_grad_(False)
    recipe = _recipe_for(codecs[0])
    trained = [(name, parameter) for name, parameter in named if parameter.requires_grad]
    groups = [
        {"params": [each for name, each in trained if name.startswith(recipe.slow) == slow], "pace": pace}
        for slow, pace in ((False, 1.0), (True, recipe.slow_pace))
    ]
    soap = partial(Soap, rotation_dtype=torch.bfloat16 if bf16 else torch.float32, replay_on=replay_on)
    kind = soap if settings.name == "soap" else torch.optim.AdamW
    return kind([group for group in groups if group["params"]], lr=settings.lr or 0, weight_decay=settings.weight_decay)


def learning_rate(settings: OptimizerSettings, step: int, steps: int) -> float:
    """Of batch ``step`` (from 0) of ``steps``."""
    decaying = round(settings.decay_share * steps)
    factor = 1.0
    if step >= steps - decaying:
        left = (steps - step) / max(decaying, 1) if settings.schedule == "linear" else 0
        factor = settings.final_factor + (1 - settings.final_factor) * left
    return (settings.lr or 0) * min(factor, (step + 1) / (settings.warmup or 1))
