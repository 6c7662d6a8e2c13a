"""What the loss needs from a network that stands in for a metric."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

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
            random change. That finite difference teaches the metric's slope.
        identical: the chance that a batch gets a further pair of identical images.
        robust: for a metric whose scores of crops are erratic. Gradient descent uses Huber's loss, and a probe moves
            either luma or chroma, so that the noise of one does not hide the slope of the other.
        every: with probes, only one batch in so many is probed and learned from, once the warm-up is over.
    """

    #: The least side that :meth:`forward` takes. Smaller images are padded.
    min_size = 1
    #: The largest norm of the gradient of the weights.
    clip: float | None = 1.0
    #: Whether :meth:`forward` never waits for the device and always takes one path. A subclass must say so again.
    replayable = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.replayable = vars(cls).get("replayable", False)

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

    @property
    def ready_after(self) -> int:
        """The updates before its gradient can be trusted."""
        return self.pretrain + self.warmup

    def passes_over(self, updates: int) -> bool:
        """Whether ``every`` leaves out the batch that comes after so many."""
        return bool(self.probes and updates >= self.ready_after and updates % self.every)

    def make_optimizer(self, weights: Iterable[Tensor]) -> torch.optim.Optimizer:
        return torch.optim.Adam(weights, lr=self.lr)

    @abstractmethod
    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """N estimates of the damage for two N×3×H×W batches in [0, 1]."""


class FilteredProxy(Proxy):
    """A proxy that a Kalman filter teaches. ``lr`` is the deviation of the process noise, as a part of the prior's.

    Each parameter has a first axis of 1, and ``forward`` must also work with a copy for each image along it. So one
    backward pass gives the whole Jacobian.

    Args:
        aimed: the part of the warm-up's probes that go where the slope is least known, and not in a random direction.
    """

    def __init__(self, lr: float = 1e-2, aimed: float = 0.75, **training: Any) -> None:
        super().__init__(lr=lr, **training)
        if not (isinstance(aimed, int | float) and 0 <= aimed <= 1):
            raise ProxiqaError(f"proxy.aimed must be from 0 to 1, not {aimed}")
        self.aimed = aimed
        #: The prior's standard deviation for each weight, in the order of ``parameters()``.
        self.prior_std: list[float] = []

    def weights(self, *shape: int, prior_std: float, init_std: float = 0.0) -> nn.Parameter:
        """The next parameter, drawn around 0."""
        self.prior_std += [prior_std] * torch.Size(shape).numel()
        return nn.Parameter(init_std * torch.randn(1, *shape))


class Direct(Proxy):
    """No network: the loss differentiates the metric itself, which is the most that a proxy can hope to match."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        raise TypeError("proxy=direct has no network; the loss calls the metric in its place")
