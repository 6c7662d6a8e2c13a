"""The codec's optimiser, its schedule, and one guarded update."""

from collections.abc import Sequence
from dataclasses import dataclass

import lightning
import torch
from torch import Tensor
from torch.optim import Optimizer

from proxiqa.codecs.base import Codec
from proxiqa.errors import ProxiqaError
from proxiqa.runtime.soap import Soap

_SLOW_RATE = 0.15  # of the learning rate, for Codec.slow_parameters


@dataclass(frozen=True)
class Optimisation:
    """The ``optimizer`` section of the config."""

    name: str
    lr: float
    warmup: int
    weight_decay: float
    clip: float | None
    schedule: str
    decay_share: float
    final_factor: float
    freeze: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.name not in ("adam", "soap") or self.schedule not in ("linear", "step"):
            raise ProxiqaError("optimizer.name must be adam or soap, and optimizer.schedule linear or step")

    def build(self, codec: Codec) -> Optimizer:
        for prefix in self.freeze:
            if not (chosen := [each for name, each in codec.named_parameters() if name.startswith(prefix)]):
                raise ProxiqaError(f"optimizer.freeze: no parameter's name starts with {prefix}")
            for parameter in chosen:
                parameter.requires_grad_(False)
        slow = {id(parameter) for parameter in codec.slow_parameters()}
        trained = [parameter for parameter in codec.parameters() if parameter.requires_grad]
        groups = [
            {"params": [parameter for parameter in trained if (id(parameter) in slow) == is_slow], "pace": pace}
            for is_slow, pace in ((False, 1.0), (True, _SLOW_RATE))
        ]
        kind = Soap if self.name == "soap" else torch.optim.AdamW
        return kind([group for group in groups if group["params"]], lr=self.lr, weight_decay=self.weight_decay)

    def rate(self, step: int, steps: int) -> float:
        """The learning rate of batch ``step`` (from 0) of ``steps``."""
        decaying = round(self.decay_share * steps)
        factor = 1.0
        if step >= steps - decaying:
            left = (steps - step) / decaying if self.schedule == "linear" else 0
            factor = self.final_factor + (1 - self.final_factor) * left
        return self.lr * min(factor, (step + 1) / max(self.warmup, 1))


def descend(module: lightning.LightningModule, optimizer: Optimizer, loss: Tensor, clip: float | None) -> bool:
    """Take one step on ``loss`` unless it or its gradient is not finite on some rank. Returns whether it was taken.

    Gradients are averaged here and not by DDP's hooks, which expect one backward pass through all parameters for each
    forward pass. Here two networks take turns, and either may sit a step out.
    """
    trainer = module.trainer
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    with torch.autocast(module.device.type, enabled=False):
        optimizer.zero_grad()
        (scaler.scale(loss) if scaler else loss).backward(inputs=parameters)
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        # 0 for a finite loss and NaN for any other, so that a bad loss spoils the gradient even where it has none.
        gradients[0].add_(loss.detach().float() * 0)
        if trainer.world_size > 1:
            mean = trainer.strategy.reduce(torch.cat([gradient.flatten() for gradient in gradients]), reduce_op="mean")
            for gradient, part in zip(gradients, mean.split([gradient.numel() for gradient in gradients])):
                gradient.copy_(part.view(gradient.shape))
        if scaler:
            scaler.unscale_(optimizer)  # before clipping, or the limit would apply to scaled gradients
        norm = torch.nn.utils.get_total_norm(gradients)
        finite = bool(norm.isfinite())
        if finite and clip:
            torch.nn.utils.clip_grads_with_norm_(parameters, clip, norm)
        if finite:
            optimizer.step()
        if scaler:
            scaler.update()
    return finite
