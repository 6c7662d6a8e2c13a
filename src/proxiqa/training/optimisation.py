"""The codec's optimiser and its schedule."""

from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial

import torch
from torch.optim import Optimizer

from proxiqa.codecs.base import Codec, Recipe
from proxiqa.errors import ProxiqaError
from proxiqa.runtime.soap import Soap
from proxiqa.training.settings import OptimizerSettings


def with_recipe(settings: OptimizerSettings, recipe: Recipe, fresh: bool) -> OptimizerSettings:
    """The settings with their open choices filled in."""
    return replace(
        settings,
        name=settings.name or recipe.name,
        lr=settings.lr or (recipe.lr if fresh else recipe.fine_tune_lr),
        warmup=recipe.warmup if settings.warmup is None else settings.warmup,
    )


def build_optimizer(settings: OptimizerSettings, codec: Codec, bf16: bool) -> Optimizer:
    for prefix in settings.freeze:
        if not (chosen := [each for name, each in codec.named_parameters() if fnmatchcase(name, f"{prefix}*")]):
            raise ProxiqaError(f"optimizer.freeze: no parameter's name starts with {prefix}")
        for parameter in chosen:
            parameter.requires_grad_(False)
    slow = {id(parameter) for parameter in codec.slow_parameters()}
    trained = [parameter for parameter in codec.parameters() if parameter.requires_grad]
    groups = [
        {"params": [parameter for parameter in trained if (id(parameter) in slow) == is_slow], "pace": pace}
        for is_slow, pace in ((False, 1.0), (True, codec.recipe.slow_pace))
    ]
    soap = partial(Soap, turn_in=torch.bfloat16 if bf16 else torch.float32)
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
