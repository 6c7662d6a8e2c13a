"""For ``psnr_budget``: the run that MSE alone would have made, trained beside the real one."""

import copy

import torch
from torch import Tensor, nn

from proxiqa.codecs.base import Codec
from proxiqa.metrics.psnr import mse
from proxiqa.proxies.budget import Budget
from proxiqa.training.objective import Objective

_LEAST_ERROR = 0.05  # keeps a crop that is coded exactly from an infinite cost


class Twin(nn.Module):
    """A copy of the starting codec that sees the same crops and qualities, and the budget that the two are held to."""

    def __init__(self, objective: Objective, decibels: float) -> None:
        super().__init__()
        self.codec: Codec = copy.deepcopy(objective.codec)
        self.budget = Budget(decibels, float(objective.share))
        self._objective = objective

    def forward(self, reference: Tensor, x_hat: Tensor, bits: Tensor, quality: Tensor) -> Tensor:
        """Its own loss. The budget is told the dB that the real codec's ``x_hat`` and ``bits`` cost at equal rate.

        Around the twin's point the MSE falls as ``rate^−k``, where λ gives ``k = rate / (λ·MSE)``.
        """
        objective, (own_hat, own_bits) = self._objective, self.codec(reference, quality)
        loss = objective(reference, own_hat, own_bits, torch.zeros_like(own_bits), quality, share=0.0).loss
        with torch.no_grad():
            error, own_error = (mse(reference, each.float().clamp(0, 1)) + _LEAST_ERROR for each in (x_hat, own_hat))
            own_bpp, lmbda = own_bits / reference[0, 0].numel(), self.codec.lmbda(quality, objective.lmbda)
            costs = 10 * ((error / own_error).log10() + own_bpp / (lmbda * own_error) * (bits / own_bits).log10())
            # A crop counts by its part of a whole picture's error.
            self.budget.observe(costs, objective.evened(lmbda * own_error, lmbda))
        return loss
