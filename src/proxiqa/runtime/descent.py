"""The parts of a guarded step of gradient descent. It is the same on every rank, and never waits for a device."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor


def world() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


@cache
def _hosts(_default_group: Any) -> Any:
    return distributed.new_group(backend="gloo")


def on_any_rank(flag: bool) -> bool:
    """Every rank must ask. The hosts settle it among themselves, so none waits for its device."""
    if world()[1] == 1:
        return flag
    votes = torch.tensor([int(flag)])
    distributed.all_reduce(votes, group=_hosts(distributed.group.WORLD))
    return bool(votes)


def concatenate_ranks(rows: Tensor, via: torch.device | None = None) -> Tensor:
    """Every rank's rows, which must be as many. They travel ``via`` the device that the process group serves."""
    if (ranks := world()[1]) == 1:
        return rows
    own = rows.to(via).contiguous()
    parts = [torch.empty_like(own) for _ in range(ranks)]
    distributed.all_gather(parts, own)
    return torch.cat(parts).to(rows.device)


def _change_as_one(gradients: list[Tensor], change: Callable[[Tensor], object]) -> None:
    """Change all their values as one vector, in place. Autograd leaves a gradient dense, whatever its axes' order."""
    flat = [gradient.as_strided((gradient.numel(),), (1,)) for gradient in gradients]
    change(vector := torch.cat(flat))
    torch._foreach_copy_(flat, vector.split([len(each) for each in flat]))


def backward(loss: Tensor, parameters: Sequence[Tensor]) -> None:
    """Give the parameters this rank's gradient of ``loss``. It is NaN if the loss is not finite."""
    loss.backward(inputs=parameters)
    next(parameter.grad for parameter in parameters if parameter.grad is not None).add_(loss.detach().float() * 0)


def average_gradients(parameters: Sequence[Tensor]) -> None:
    """Over the ranks. DDP's hooks would expect every parameter to get one, and a proxy to learn at each pass."""
    if (ranks := world()[1]) > 1:
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        _change_as_one(gradients, lambda vector: distributed.all_reduce(vector.div_(ranks)))


def gradient_addresses(parameters: Sequence[Tensor]) -> tuple[int, ...]:
    """The key of a replay that reads the gradients."""
    return tuple(0 if (gradient := each.grad) is None else gradient.data_ptr() for each in parameters)


def clip_gradients(parameters: Sequence[Tensor], largest_norm: float | None) -> Tensor:
    """Limit the gradient's norm, and return whether it is finite.

    If it is not, a CPU drops it, so that the optimiser passes the step over. Another device sets it to zero, since to
    drop it the host would have to wait for the answer.
    """
    gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
    norm = torch.nn.utils.get_total_norm(gradients)
    finite = norm.isfinite()
    if largest_norm:
        torch.nn.utils.clip_grads_with_norm_(parameters, largest_norm, norm)
    if not finite.is_cpu:
        _change_as_one(gradients, lambda vector: vector.masked_fill_(~finite, 0))
    elif not finite:
        for parameter in parameters:
            parameter.grad = None
    return finite
