"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas and others, arXiv 2409.11321).

General implementations keep a factor for each axis of a kernel or for the flattened kernel. This one keeps only the two
channel factors, shared by all taps, which is where a codec's ill conditioning lies and costs a CPU little.
For a gradient G of out × taps × in::

    L ← running mean of G·Gᵀ,   R ← running mean of Gᵀ·G      with the eigenbases Q_L and Q_R
    W ← W − lr · Q_L · Adam(Q_Lᵀ·G·Q_R) · Q_Rᵀ

On a GPU, where a launch costs more than a product, the weights of one shape go through it as one batch.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from proxiqa.runtime.descent import gradient_addresses
from proxiqa.runtime.replay import Replay

State = dict[str, Any]
_REFRESH, _LATE_REFRESH, _LATE = 20, 60, 2000  # steps between updates of the eigenbases, which settle in time
_EARLY_REFRESHES = (2, 5, 10)
_FACTOR_DECAY = 0.98
_SIDES = ("out", "in")


def _times(left: Tensor, right: Tensor) -> Tensor:
    """``bmm``, which on a CPU is slower than ``mm`` for a batch of one."""
    return torch.mm(left[0], right[0])[None] if len(left) == 1 else torch.bmm(left, right)


def _rotate(values: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Of a batch, multiply the first axis by ``left`` and the last by ``right``."""
    return _times(_times(left, values.flatten(2)).view(len(values), -1, right.shape[1]), right).view(values.shape)


def _stack(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(tensors)) if len(tensors) > 1 else tensors[0].contiguous()[None]


def _mixes(parameter: Tensor) -> bool:
    return parameter.ndim in (2, 4) and parameter.shape[1] > 3


def _batches(parameters: list[Tensor]) -> Iterable[list[int]]:
    """The places of the preconditioned weights. A CPU takes each alone, which spares it the copies."""
    alike = defaultdict(list)
    for place, parameter in enumerate(parameters):
        if _mixes(parameter):
            alike[place if parameter.is_cpu else parameter.shape].append(place)
    return alike.values()


class Soap(torch.optim.Optimizer):
    """Weights that mix more than three input channels are preconditioned; the others get plain AdamW.

    ``rotation_dtype`` is the precision of the products with the eigenbases, which are most of the work and need little.
    With a CUDA device to ``replay_on``, all but the refreshes is replayed while the gradients stay where they are.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        weight_decay: float = 0.0,
        rotation_dtype: torch.dtype = torch.float32,
        replay_on: torch.device | None = None,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "weight_decay": weight_decay})
        self.rotation_dtype = rotation_dtype
        self._replays: dict[int, tuple[Replay, Replay]] = defaultdict(lambda: (Replay(replay_on), Replay(replay_on)))

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        if closure:
            closure()
        for group in self.param_groups:
            by_count = defaultdict(list)  # a parameter that missed a gradient is behind the others
            for parameter in group["params"]:
                if parameter.grad is not None:
                    by_count[self._count_step(parameter)].append(parameter)
            for count, parameters in by_count.items():
                self._update(parameters, group, count)

    def _count_step(self, parameter: Tensor) -> int:
        if not (state := self.state[parameter]):
            like = parameter.movedim(1, -1).contiguous() if _mixes(parameter) else parameter
            state.update(count=0, mean=torch.zeros_like(like), square=torch.zeros_like(like))
            for side, size in zip(_SIDES, parameter.shape if _mixes(parameter) else ()):
                state[f"factor_{side}"] = parameter.new_zeros(size, size)
                state[f"basis_{side}"] = torch.eye(size).to(parameter)
        state["count"] += 1
        return state["count"]

    def _update(self, parameters: list[Any], group: dict[str, Any], count: int) -> None:
        (beta1, beta2), states = group["betas"], [self.state[parameter] for parameter in parameters]
        follow, descend = self._replays[id(parameters[0])]
        key = gradient_addresses(parameters), id(states[0]), beta1, beta2, bool(group["weight_decay"])
        if count % (2 if count < _LATE else 4) == 0 or count < _REFRESH:
            follow(partial(self._follow, parameters, states), key=key)
        if count % (_REFRESH if count < _LATE else _LATE_REFRESH) == 0 or count in _EARLY_REFRESHES:
            for places in _batches(parameters):
                _refresh([states[place] for place in places])
        rate = -group["lr"] * (1 - beta2**count) ** 0.5 / (1 - beta1**count)
        shrink = 1 - group["lr"] * group["weight_decay"]
        descend(partial(self._descend, parameters, states, group), rate, shrink, key=key)

    def _gradients(self, parameters: list[Any], places: list[int]) -> Tensor:
        return _stack([parameters[place].grad.movedim(1, -1) for place in places]).to(self.rotation_dtype)

    def _follow(self, parameters: list[Any], states: list[State]) -> None:
        """Take the gradients into their running covariances."""
        for places in _batches(parameters):
            batch = self._gradients(parameters, places)
            for side, flat in zip(_SIDES, (batch.flatten(2), batch.flatten(1, -2).mT)):
                factors = [states[place][f"factor_{side}"] for place in places]
                torch._foreach_lerp_(factors, _times(flat, flat.mT).float().unbind(), 1 - _FACTOR_DECAY)

    def _descend(self, parameters: list[Any], states: list[State], group: State, rate: Any, shrink: Any) -> None:
        (beta1, beta2), gradients, rotations = group["betas"], [parameter.grad for parameter in parameters], []
        for places in _batches(parameters):
            batch, own = self._gradients(parameters, places), [states[place] for place in places]
            left, right = (_stack([each[f"basis_{side}"] for each in own]).to(batch.dtype) for side in _SIDES)
            rotations.append((places, left, right))
            for place, rotated in zip(places, _rotate(batch, left.mT, right).float()):
                gradients[place] = rotated

        means, squares = ([state[key] for state in states] for key in ("mean", "square"))
        torch._foreach_lerp_(means, gradients, 1 - beta1)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - beta2)
        roots = torch._foreach_sqrt(squares)
        torch._foreach_add_(roots, 1e-12)
        steps = torch._foreach_div(means, roots)
        torch._foreach_mul_(steps, rate)
        changes = dict(enumerate(steps))

        if group["weight_decay"]:
            torch._foreach_mul_(parameters, shrink)
        for places, left, right in rotations:
            batch = _stack([changes.pop(place) for place in places]).to(self.rotation_dtype)
            batch = _rotate(batch, left, right.mT).float().movedim(-1, 2)
            torch._foreach_add_([parameters[place] for place in places], batch.unbind())
        if changes:
            torch._foreach_add_([parameters[place] for place in changes], list(changes.values()))


def _refresh(states: list[State]) -> None:
    """Rotate the bases and Adam's moments toward the covariances."""
    old, new, turns = {key: _stack([state[key] for state in states]) for key in states[0].keys() - {"count"}}, {}, []
    for side in _SIDES:
        factor, basis = old[f"factor_{side}"], old[f"basis_{side}"]
        trace = factor.diagonal(0, 1, 2).sum(dim=1)[:, None, None]
        powered = (factor / (trace + 1e-30)) @ basis + 1e-7 * basis  # one step of power iteration
        order = (basis * powered).sum(dim=1, keepdim=True).argsort(descending=True)
        powered = powered.gather(2, order.expand_as(powered))
        powered = powered.cpu() if powered.is_mps else powered  # Apple's GPUs have no QR
        new[f"basis_{side}"] = torch.linalg.qr(powered).Q.contiguous().to(basis)
        turns.append(new[f"basis_{side}"].mT @ basis)
    new["mean"] = _rotate(old["mean"], turns[0], turns[1].mT)
    new["square"] = _rotate(old["square"], turns[0].square(), turns[1].mT.square())
    for key, batch in new.items():
        torch._foreach_copy_([state[key] for state in states], batch.unbind())
