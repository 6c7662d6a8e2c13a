"""Learning by gradient descent, as in the paper."""

from torch import Tensor
from torch.optim import Optimizer

from proxiqa.proxies.labelling import Pairs
from proxiqa.proxies.learners.base import Fit, Learner, proxy_loss
from proxiqa.proxies.networks import Proxy
from proxiqa.runtime.descent import average_gradients, backward, clip_gradients
from proxiqa.runtime.states import flatten, unflatten


class GradientDescent(Learner):
    """One step of the proxy's optimiser on :func:`proxy_loss` for each batch."""

    _optimizer: Optimizer | None

    def __init__(self, proxy: Proxy) -> None:
        super().__init__(proxy)
        self._trainable = [name for name, weights in proxy.named_parameters() if weights.requires_grad]
        self.load_state({})

    def learn(self, pairs: Pairs, damage: Tensor, usable: Tensor) -> Fit:
        for each in self._weights:
            each.requires_grad_()
        try:
            estimates = self._call({}, pairs.reference, pairs.distorted)
            loss = proxy_loss(estimates, damage, usable, pairs.probes, self.proxy.robust)
            backward(loss, self._weights)
            average_gradients(self._weights)
            clip_gradients(self._weights, self.proxy.clip)
            self._optimizer = self._optimizer or self._resumed_optimizer()
            self._optimizer.step()
        finally:
            for each in self._weights:
                each.requires_grad_(False).grad = None
        return Fit(estimates.detach(), loss.detach())

    def state(self) -> dict[str, Tensor]:
        return flatten(self._optimizer.state_dict()["state"]) if self._optimizer else self._loaded

    def load_state(self, state: dict[str, Tensor]) -> None:
        self._weights = [self.proxy.get_parameter(name) for name in self._trainable]
        self._loaded = state
        self._optimizer = None  # until the next step, when the weights are on their device

    def _resumed_optimizer(self) -> Optimizer:
        optimizer = self.proxy.make_optimizer(self._weights)
        optimizer.load_state_dict({**optimizer.state_dict(), "state": unflatten(self._loaded)})
        return optimizer
