"""For ``psnr_budget``: the run that MSE alone would have made, trained beside the real one."""

import copy
import math

import torch
from torch import Tensor, nn

from proxiqa.codecs.base import Codec
from proxiqa.metrics.psnr import mse
from proxiqa.proxies.budget import Budget
from proxiqa.training.objective import RATE_EXPONENT, Objective

_LEAST_ERROR = 0.05  # keeps a crop that is coded exactly from an infinite cost


class Twin(nn.Module):
    """A copy of the starting codec that sees the same crops and qualities, and the budget that the two are held to."""

    def __init__(self, objective: Objective, decibels: float) -> None:
        super().__init__()
        self.codec: Codec = copy.deepcopy(objective.codec)
        self.budget = Budget(decibels, float(objective.share))
        self._objective = objective

    def forward(self, reference: Tensor, x_hat: Tensor, bits: Tensor, quality: Tensor) -> Tensor:
        """Its own loss. The budget is told the dB that the real codec's ``x_hat`` and ``bits`` cost at equal rate."""
        own_hat, own_bits = self.codec(reference, quality)
        loss = self._objective(reference, own_hat, own_bits, torch.zeros_like(own_bits), quality, share=0.0).loss
        with torch.no_grad():
            if span := self.codec.lmbda_range:
                # A metric may halve or double a crop's rate, which is too far to go by the slope alone.
                shift = 100 * (bits / own_bits).log() / (RATE_EXPONENT * math.log(span[1] / span[0]))
                quality = (quality + shift.nan_to_num(0.0)).clamp(0, 100)
                own_hat, own_bits = self.codec(reference, quality)
            errors = (mse(reference, each.float().clamp(0, 1)) + _LEAST_ERROR for each in (x_hat, own_hat))
            rates = (each / reference[0, 0].numel() for each in (bits, own_bits))
            points = torch.stack([*errors, *rates, self.codec.lmbda(quality, self._objective.lmbda)])
            # At one λ the batch counts as one picture, so that bits moved from crop to crop have their cost.
            costs = _cost(*(points if span else points.mean(dim=1, keepdim=True)))
            self.budget.observe(costs, torch.ones_like(costs))
        return loss


def _cost(error: Tensor, own_error: Tensor, bpp: Tensor, own_bpp: Tensor, lmbda: Tensor) -> Tensor:
    """In dB. Around the twin's point the MSE falls as ``rate^−k``, where λ gives ``k = rate / (λ·MSE)``."""
    return 10 * ((error / own_error).log10() + own_bpp / (lmbda * own_error) * (bpp / own_bpp).log10())
