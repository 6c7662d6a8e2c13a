"""Learning by an extended Kalman filter (Singhal and Wu 1989).

Labels are few, and gradient descent uses each only a little. The filter keeps the covariance of all weights, so it
takes from a label whatever it tells, and settles by itself. That is affordable up to a thousand weights or two.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from proxiqa.proxies.base import Proxy
from proxiqa.runtime.descent import world

_FIRST_NOISE = (0.5, 0.1)  # of a score's miss and of a slope's
_DISTRUST = (4.0, 1.0)  # scores count less than their misses suggest, since it is the slope that trains a network
_NOISE_PACE = 0.05
_FREEDOM = 3  # of the Student's t that misses are taken to follow, so that an erratic label does little harm


class Evidence(NamedTuple):
    """Rows of misses. One that is 0 throughout counts for nothing."""

    #: Rows × weights.
    gradients: Tensor
    misses: Tensor
    #: Rows × 2: whether it is of a score, or of a slope.
    kinds: Tensor


class FilteredProxy(Proxy):
    """A proxy that the filter teaches. ``lr`` is how far its weights drift in a step, as a part of their first doubt.

    Each parameter has a first axis of 1, and ``forward`` must also work with a copy for each image along it. So one
    backward pass gives every image's gradient.
    """

    def __init__(self, lr: float = 1e-2, **training: Any) -> None:
        super().__init__(lr=lr, **training)
        self._doubts: list[float] = []
        #: For the optimiser's next step.
        self.evidence: Evidence | None = None

    def weights(self, *shape: int, doubt: float, spread: float = 0.0) -> nn.Parameter:
        """The next parameter, drawn with the deviation ``spread``. It may be wrong by about ``doubt``."""
        self._doubts += [doubt] * torch.Size(shape).numel()
        return nn.Parameter(spread * torch.randn(1, *shape))

    def make_optimizer(self, weights: Iterable[Tensor]) -> torch.optim.Optimizer:
        return Kalman(weights, self, torch.tensor(self._doubts))


class Kalman(torch.optim.Optimizer):
    """Steps on the proxy's ``evidence``, and not on the weights' ``grad``. Every rank takes in that of all."""

    def __init__(self, weights: Iterable[Tensor], proxy: FilteredProxy, doubts: Tensor) -> None:
        super().__init__(weights, {"lr": proxy.lr})
        self._proxy, self._variances = proxy, doubts.square()

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        evidence, self._proxy.evidence = self._proxy.evidence, None
        if evidence is None:
            return
        (group,) = self.param_groups
        gradients, misses, kinds = (_of_all_ranks(each.nan_to_num(0.0, 0.0, 0.0)) for each in evidence)
        state, variances = self.state[group["params"][0]], self._variances.to(misses, non_blocking=True)
        first, distrust = torch.tensor([_FIRST_NOISE, _DISTRUST]).to(misses, non_blocking=True)
        if not state:
            state.update(step=torch.zeros(()), covariance=variances.diag(), noise=first.square())
        state["step"] += 1
        covariance, noise = state["covariance"], state["noise"]

        squares = misses.square()
        seen = squares.minimum(9 * kinds @ noise) @ kinds / kinds.sum(dim=0).clamp(min=1)
        noise.lerp_(seen.clamp(min=1e-6), _NOISE_PACE * kinds.amax(dim=0))
        doubts = (_FREEDOM * kinds @ noise + squares) / (_FREEDOM + 1) * (kinds @ distrust) + (1 - kinds.sum(dim=1))

        spread = gradients @ covariance
        root = torch.linalg.cholesky_ex(spread @ gradients.T + doubts.diag()).L
        solved = torch.linalg.solve_triangular(root, torch.cat([spread, misses[:, None]], dim=1), upper=False)
        spread, misses = solved.nan_to_num(0.0, 0.0, 0.0).split([len(covariance), 1], dim=1)
        covariance.addmm_(spread.T, spread, alpha=-1).diagonal().add_(variances, alpha=group["lr"] ** 2)
        for weights, change in zip(
            group["params"], (spread.T @ misses).split([each.numel() for each in group["params"]])
        ):
            weights.sub_(change.view(weights.shape))


def _of_all_ranks(rows: Tensor) -> Tensor:
    if (ranks := world()[1]) == 1:
        return rows
    parts = [torch.empty_like(rows) for _ in range(ranks)]
    torch.distributed.all_gather(parts, rows.contiguous())
    return torch.cat(parts)
