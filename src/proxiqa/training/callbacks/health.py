"""Whether training has diverged, from losses that stay on the device until someone asks."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

_SMOOTHING = 0.2
# In the logarithm of 1 + loss, above the lowest running mean so far. Batches differ by a factor of 2 or so.
_SOUND, _DIVERGED = math.log(4), math.log(10)


class Verdict(NamedTuple):
    #: Steps whose loss or gradient was not finite: all, and those in a row up to now.
    skipped: int
    skipped_in_a_row: int
    #: The steps in a row for which the loss has been far above its best.
    diverged_for: int
    #: The last step whose loss was near the best. It vouches for the weights from before it.
    sound_at: int
    loss: float
    best_loss: float


class Health(nn.Module):
    counts: Tensor
    #: The running mean of the logarithm of 1 + loss, and the lowest that it has been.
    levels: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("counts", torch.zeros(4, dtype=torch.int64))
        self.register_buffer("levels", torch.full((2,), math.inf))
        self._unread: dict[int, Tensor] = {}
        self.register_state_dict_pre_hook(Health._catch_up)

    def observe(self, step: int, loss: Tensor, finite: Tensor) -> None:
        self._unread[step] = loss.detach().float().masked_fill(~finite, math.nan)

    def _catch_up(self, *_: object) -> None:
        if not self._unread:
            return
        (skipped, in_a_row, diverged_for, sound_at), (level, best) = self.counts.tolist(), self.levels.tolist()
        for step, loss in zip(self._unread, torch.stack(list(self._unread.values())).tolist()):
            finite = math.isfinite(loss)
            now = math.log1p(max(loss, 0)) if finite else level
            # Rounded as it is stored, so that it does not matter when anyone asks.
            level = float(np.float32(now if math.isinf(level) else level + _SMOOTHING * (now - level)))
            skipped, in_a_row = skipped + (not finite), 0 if finite else in_a_row + 1
            diverged_for = diverged_for + 1 if min(now, level) > best + _DIVERGED else 0
            sound_at = step if finite and max(now, level) <= best + _SOUND else sound_at
            best = min(best, level)
        self.counts.copy_(torch.tensor([skipped, in_a_row, diverged_for, sound_at]))
        self.levels.copy_(torch.tensor([level, best]))
        self._unread.clear()

    def forget(self) -> None:
        """For a loss that has changed its meaning."""
        self.levels.fill_(math.inf)

    def verdict(self) -> Verdict:
        self._catch_up()
        return Verdict(*self.counts.tolist(), *self.levels.expm1().tolist())
