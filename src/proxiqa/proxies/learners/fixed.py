"""The learners that stop, or never start."""

from torch import Generator, Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.metrics.forms import STILLS, Form
from proxiqa.proxies.labelling import Pairs
from proxiqa.proxies.learners.base import Fit, Learner
from proxiqa.proxies.networks import Proxy
from proxiqa.proxies.scale import Scale


class Frozen(Learner):
    """Learns as another learner does until the warm-up ends. This is the paper's failure case: a codec fools it."""

    def __init__(self, learner: Learner) -> None:
        super().__init__(learner.proxy)
        self._learner = learner

    def learns(self, updates: int) -> bool:
        return updates < self.proxy.ready_after

    def pairs_to_label(self, batch: Pairs, updates: int, random: Generator) -> Pairs:
        return self._learner.pairs_to_label(batch, updates, random)

    def learn(self, pairs: Pairs, damage: Tensor, usable: Tensor) -> Fit:
        return self._learner.learn(pairs, damage, usable)

    def state(self) -> dict[str, Tensor]:
        return self._learner.state()

    def load_state(self, state: dict[str, Tensor]) -> None:
        self._learner.load_state(state)


class TrueGradient(Learner):
    """Has nothing to learn: its estimate is the metric itself."""

    def __init__(self, proxy: Proxy, scale: Scale) -> None:
        super().__init__(proxy)
        if not scale.metric.differentiable:
            raise ProxiqaError(f"{scale.metric.name} has no gradient, so proxy=direct cannot train for it")
        self._scale = scale

    def estimate(self, reference: Tensor, distorted: Tensor, form: Form = STILLS) -> Tensor:
        metric = self._scale.metric_for(reference)
        return self._scale.damage(metric.differentiable_score(form.shown(reference), form.shown(distorted)))

    def learns(self, updates: int) -> bool:
        return False
