"""One guarded step of an optimiser, the same on every rank, which never makes the host wait for a device."""

from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor
from torch.optim import Optimizer


def world() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def descend(optimizer: Optimizer, loss: Tensor, clip: float | None, scaler: Any = None) -> Tensor:
    """Take one step on ``loss``. Returns whether it and its gradient were finite on every rank.

    If they were not, a CPU skips the step. Another device takes it with a gradient of zero, since to skip it the host
    would have to wait for the answer.

    Gradients are averaged here and not by DDP's hooks, which expect one backward pass through all parameters for each
    forward pass. Here two networks take turns, and either may sit a step out.
    """
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    with torch.autocast(loss.device.type, enabled=False):
        optimizer.zero_grad()
        (scaler.scale(loss) if scaler else loss).backward(inputs=parameters)
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        # 0 for a finite loss and NaN for any other, so that a bad loss spoils the gradient even where it has none.
        gradients[0].add_(loss.detach().float() * 0)
        if (ranks := world()[1]) > 1:
            total = torch.cat([gradient.flatten() for gradient in gradients])
            distributed.all_reduce(total)
            for gradient, part in zip(gradients, (total / ranks).split([gradient.numel() for gradient in gradients])):
                gradient.copy_(part.view(gradient.shape))
        if scaler:
            scaler.unscale_(optimizer)  # before clipping, or the limit would apply to scaled gradients
        norm = torch.nn.utils.get_total_norm(gradients)
        finite = norm.isfinite()
        if clip:
            torch.nn.utils.clip_grads_with_norm_(parameters, clip, norm)
        if not finite.is_cpu:
            for gradient in gradients:
                gradient.masked_fill_(~finite, 0)
        if not finite.is_cpu or finite:
            optimizer.step()
        if scaler:
            scaler.update()
    return finite
