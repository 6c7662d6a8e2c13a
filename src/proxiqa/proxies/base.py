"""What the training loop needs from a stand-in for a metric."""

from abc import ABC, abstractmethod

from torch import Tensor, nn


class Proxy(nn.Module, ABC):
    """A network that learns a metric's *damage*: its score, rescaled so that a good JPEG is 0 and a poor one is 1.

    That scale makes one proxy and one learning rate fit every metric. Subclasses implement :meth:`forward`.

    Args:
        lr: Adam's learning rate.
        warmup: batches of the untouched codec's output to learn from before the codec's first step.
        pretrain: batches of classical distortions to learn from before that.
        frozen: whether learning stops at the codec's first step.
        probes: if not 0, only this many reconstructions of a batch are labelled, but each once more after a small
            random change, which teaches the slope.
        identical: the chance that a batch has one pair swapped for an identical pair.
        robust: for a metric whose scores of crops are erratic. Large misses count linearly, and a probe moves either
            luma or chroma, so that the noise of one does not hide the slope of the other.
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
    ) -> None:
        super().__init__()
        self.lr = float(lr)  # YAML reads 1e-3 as text
        self.warmup = warmup
        self.pretrain = pretrain
        self.frozen = frozen
        self.probes = probes
        self.identical = identical
        self.robust = robust

    @abstractmethod
    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """N estimates of the damage for two N×3×H×W batches in [0, 1]."""
