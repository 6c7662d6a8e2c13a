"""No stand-in: the metric's own gradient."""

from torch import Tensor

from proxiqa.proxies.base import Proxy


class Direct(Proxy):
    """Tells the loss to differentiate the metric itself, which is the most that a proxy can hope to match."""

    def __init__(self) -> None:
        super().__init__(frozen=True)

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        raise TypeError("proxy=direct has no network; the loss calls the metric in its place")
