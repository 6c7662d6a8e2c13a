"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas and others, arXiv 2409.11321).

General implementations keep a factor for each axis of a kernel or for the flattened kernel. This one keeps only the two
channel factors, shared by all taps, which is where a codec's ill conditioning lies and costs a CPU little.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_REFRESH = 20  # steps between updates of the eigenbases
_EARLY_REFRESHES = (2, 5, 10)
_FACTOR_DECAY = 0.98
_SIDES = ("out", "in")


def _mix(values: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Multiply the first axis by ``left`` and the last by ``right``."""
    return ((left @ values.reshape(len(left), -1)).view(-1, len(right)) @ right).view(values.shape)


class Soap(torch.optim.Optimizer):
    """Weights that mix more than three input channels are preconditioned; the others get plain AdamW."""

    def __init__(
        self, params: Iterable[Any], lr: float, betas: tuple[float, float] = (0.95, 0.99), weight_decay: float = 0.0
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group)

    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[parameter]
        mixes = parameter.ndim in (2, 4) and parameter.shape[1] > 3
        if mixes:
            parameter, gradient = parameter.movedim(1, -1), gradient.movedim(1, -1).contiguous()
        if not state:
            state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            for side, size in zip(_SIDES, (gradient.shape[0], gradient.shape[-1]) if mixes else ()):
                state[f"factor_{side}"] = gradient.new_zeros(size, size)
                state[f"basis_{side}"] = torch.eye(size).to(gradient)
        state["count"] += 1
        if mixes:
            self._track(state, gradient)
            gradient = _mix(gradient, state["basis_out"].T, state["basis_in"])
        beta1, beta2 = group["betas"]
        state["mean"].lerp_(gradient, 1 - beta1)
        state["square"].mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        change = state["mean"] / state["square"].sqrt().add_(1e-12)
        if mixes:
            change = _mix(change, state["basis_out"], state["basis_in"].T)
        if group["weight_decay"]:
            parameter.mul_(1 - group["lr"] * group["weight_decay"])
        parameter.add_(
            change, alpha=-group["lr"] * (1 - beta2 ** state["count"]) ** 0.5 / (1 - beta1 ** state["count"])
        )

    @staticmethod
    def _track(state: dict[str, Any], gradient: Tensor) -> None:
        """Follow the gradient's covariances, and now and then turn the bases and Adam's moments toward them."""
        count = state["count"]
        if count % 2 == 0 or count < _REFRESH:
            for side, flat in zip(_SIDES, (gradient.flatten(1), gradient.flatten(0, -2).T)):
                state[f"factor_{side}"].addmm_(flat, flat.T, beta=_FACTOR_DECAY, alpha=1 - _FACTOR_DECAY)
        if count % _REFRESH and count not in _EARLY_REFRESHES:
            return
        turns = []
        for side in _SIDES:
            factor, basis = state[f"factor_{side}"], state[f"basis_{side}"]
            powered = (factor / (factor.trace() + 1e-30)) @ basis + 1e-7 * basis  # one step of power iteration
            order = (basis * powered).sum(dim=0).argsort(descending=True)
            state[f"basis_{side}"] = torch.linalg.qr(powered[:, order]).Q.contiguous()
            turns.append(state[f"basis_{side}"].T @ basis)
        state["mean"] = _mix(state["mean"], turns[0], turns[1].T)
        state["square"] = _mix(state["square"], turns[0].square(), turns[1].T.square())
