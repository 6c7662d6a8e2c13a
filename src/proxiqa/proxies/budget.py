"""Holding the price of a perceptual loss at so many dB of PSNR, by feedback on the metric's share."""

import math

import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError
from proxiqa.runtime.descent import concatenate_ranks

_MOMENTUM = 0.1
_PROPORTIONAL, _INTEGRAL = 0.7, 0.04  # gains from the relative error to the logarithm of the share's odds
_LEAST_SHARE, _MOST_SHARE = 0.01, 0.99


class Budget(nn.Module):
    """A PI controller. Near the MSE's optimum the cost grows as the square of ``share / (1 − share)``, so it acts on
    the cost's root. It never waits for a device, and is the same on every rank.
    """

    #: The metric's part of the loss.
    share: Tensor
    integral: Tensor
    #: Running means of the weighted cost and of the weight.
    sums: Tensor

    def __init__(self, decibels: float, share: float) -> None:
        super().__init__()
        if not 0 < decibels < math.inf:
            raise ProxiqaError(f"psnr_budget must be a number of dB above 0, not {decibels}")
        self.decibels = decibels
        self.register_buffer("share", torch.tensor(float(share)).clamp(_LEAST_SHARE, _MOST_SHARE))
        self.register_buffer("integral", self.share.logit())
        self.register_buffer("sums", torch.zeros(2))

    @property
    def cost(self) -> Tensor:
        """The running mean, in dB."""
        return self.sums[0] / self.sums[1].clamp(min=1e-20)

    @torch.no_grad()
    def observe(self, costs: Tensor, weights: Tensor, most_share: float = _MOST_SHARE) -> None:
        """Take in some images' costs in dB, with how much each counts."""
        weights = weights.where(usable := (costs * weights).isfinite(), 0)
        sums = torch.stack([costs.where(usable, 0) @ weights, weights.sum()])
        self.sums.lerp_(concatenate_ranks(sums[None].float()).sum(dim=0), _MOMENTUM)
        error = (1 - (self.cost.relu() / self.decibels).sqrt()).clamp(min=-2)
        low, high = (math.log(each / (1 - each)) for each in (_LEAST_SHARE, min(most_share, _MOST_SHARE)))
        self.integral.add_(error, alpha=_INTEGRAL).clamp_(low, high)
        self.share.copy_((self.integral + _PROPORTIONAL * error).clamp(low, high).sigmoid())

    def report(self) -> dict[str, Tensor]:
        return {"share": self.share.clone(), "psnr_cost": self.cost}
