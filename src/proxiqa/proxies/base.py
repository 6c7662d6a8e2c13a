"""What the training loop needs from a stand-in for a metric."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError


class Proxy(nn.Module, ABC):
    """A network that learns a metric's *damage*: its score, rescaled so that a good JPEG is 0 and a poor one is 1.

    That scale makes one proxy and one learning rate fit every metric. Subclasses implement :meth:`forward`.

    Args:
        lr: the learning rate.
        warmup: batches of the untouched codec's output to learn from before the codec's first step.
        pretrain: batches of classical distortions to learn from before that.
        frozen: whether learning stops at the codec's first step.
        probes: if not 0, only this many reconstructions of a batch are labelled, but each once more after a small
            random change, which teaches the slope.
        identical: the chance that a batch has one pair swapped for an identical pair.
        robust: for a metric whose scores of crops are erratic. Large misses count linearly, and a probe moves either
            luma or chroma, so that the noise of one does not hide the slope of the other.
        every: with probes, only one batch in so many is probed and learned from, once the warm-up is over.
    """

    #: The least side that :meth:`forward` takes. Smaller images are padded.
    min_size = 1

    def __init__(
        self,
        lr: float = 1e-3,
        warmup: int = 0,
        pretrain: int = 0,
        frozen: bool = False,
        probes: int = 0,
        identical: float = 0.0,
        robust: bool = False,
        every: int = 1,
    ) -> None:
        super().__init__()
        self.lr = float(lr)  # YAML reads 1e-3 as text
        self.warmup = warmup
        self.pretrain = pretrain
        self.frozen = frozen
        self.probes = probes
        self.identical = identical
        self.robust = robust
        if not isinstance(every, int) or every < 1:
            raise ProxiqaError(f"proxy.every must be a whole number above 0, not {every}")
        self.every = every

    def make_optimizer(self, weights: Iterable[Tensor]) -> torch.optim.Optimizer:
        return torch.optim.Adam(weights, lr=self.lr)

    @abstractmethod
    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """N estimates of the damage for two N×3×H×W batches in [0, 1]."""
