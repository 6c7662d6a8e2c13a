"""True scores, computed beside the training step and handed back some steps later."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.io import kept_ffmpeg
from proxiqa.metrics.base import Metric
from proxiqa.metrics.forms import STILLS, Form, round_to_8_bits
from proxiqa.runtime.descent import on_any_rank
from proxiqa.runtime.devices import fetch, full_precision
from proxiqa.runtime.processes import Workers, cores
from proxiqa.runtime.states import flatten, unflatten

_WINDOW = 64  # labels; a metric that fails on most of so many in a row is broken


class Pairs(NamedTuple):
    """A batch to label: the network's ``own`` pairs, then ``probes`` small changes to them, then any identical pair."""

    reference: Tensor
    distorted: Tensor
    own: int
    probes: int = 0
    form: Form = STILLS

    def state(self) -> dict[str, Any]:
        return {**self._asdict(), "form": self.form.tensor()}

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> Self:
        form = Form.from_tensor(state["form"]) if "form" in state else STILLS
        return cls(state["reference"], state["distorted"], int(state["own"]), int(state["probes"]), form)


class Labels(NamedTuple):
    pairs: Pairs
    #: The true scores, on the CPU; NaN where the metric failed.
    scores: Tensor
    #: Which scores mean something.
    usable: Tensor


class Labeller:
    """A bounded pool. Batches come back in order.

    A caller that waits gets each after exactly ``lag`` more, so timing never changes a result. One that does not gets
    each when it is ready, and submits none while the pool is :meth:`full`.
    """

    def __init__(self, metric_for: Callable[[Tensor], Metric], lag: int) -> None:
        self.metric_for = metric_for
        self.lag = lag
        #: Seconds spent waiting for labels.
        self.waited = 0.0
        #: Labels that were NaN.
        self.dropped = 0
        self._failures: deque[bool] = deque(maxlen=_WINDOW)
        self._workers: Workers | None = None
        self._pending: deque[tuple[Pairs, Future[Labels] | None]] = deque()

    def __getstate__(self) -> dict[str, Any]:
        """Threads cannot be copied, so a copy labels the waiting batches again."""
        return {**vars(self), "_workers": None, "_pending": deque((pairs, None) for pairs, _ in self._pending)}

    def state(self) -> dict[str, Tensor]:
        """The batches that await their labels."""
        return flatten({number: pairs.state() for number, (pairs, _) in enumerate(self._pending)})

    def load_state(self, state: dict[str, Tensor]) -> None:
        self._pending = deque((Pairs.from_state(each), None) for each in unflatten(state).values())

    def submit(self, pairs: Pairs) -> None:
        pairs = pairs._replace(distorted=pairs.form.rounded(pairs.distorted))
        self._pending.append((pairs, self._start(pairs)))

    @property
    def threads(self) -> int:
        return min(self.lag + 1, cores())

    def full(self) -> bool:
        """Whether a further batch would have to queue, on any rank."""
        return on_any_rank(len(self._pending) > self.lag)

    def collect(self, *, drain: bool = False, wait: bool = True) -> Labels | None:
        """The oldest batch with its scores, once it is due or, without ``wait``, ready on every rank.

        With ``drain``, it is due at once.
        """
        if len(self._pending) <= (self.lag if wait and not drain else 0):
            return None
        pairs, future = self._pending[0]
        self._pending[0] = pairs, (future := future or self._start(pairs))
        if not wait and on_any_rank(not future.done()):
            return None
        self._pending.popleft()
        start = time.perf_counter()
        labels = future.result()
        self.waited += time.perf_counter() - start
        failures = labels.scores.isnan().tolist()
        self.dropped += sum(failures)
        self._failures.extend(failures)
        if sum(self._failures) > _WINDOW / 2:
            raise ProxiqaError(
                f"{self.metric_for(pairs.reference).name} gave NaN for {sum(self._failures)} of its last "
                f"{len(self._failures)} crops; mend the metric, or give it larger crops"
            )
        return labels

    def close(self) -> None:
        """End its threads and their programs. A waiting batch is labelled again on demand."""
        if self._workers:
            self._workers.abort()
            kept_ffmpeg.release(owner=self._workers)
        self._workers = None
        self.load_state(self.state())

    def _start(self, pairs: Pairs) -> Future[Labels]:
        """From a device there leaves one copy, for which only the pool waits: the scores, or else the crops."""
        reference, distorted, metric = pairs.reference, pairs.distorted, self.metric_for(pairs.reference)
        if not self._workers:  # beside a GPU the threads are many, so each keeps to one core
            self._workers = Workers(self.threads) if reference.is_cpu else Workers(self.threads, _keep_to_one_core)
        if reference.is_cpu:
            return self._workers.submit(_label, metric, pairs, reference, distorted)
        if not pairs.form.is_rgb:  # packed planes are no whole numbers
            packed = fetch(torch.stack([reference, distorted]))
            return self._workers.submit(lambda: _label(metric, pairs, *packed()))
        if metric.on_device:
            with torch.no_grad(), full_precision(reference.device):
                scores = metric.score(round_to_8_bits(reference), distorted).float()
            found = fetch(torch.stack([scores, metric.blind(reference).float()]))
            return self._workers.submit(lambda: _labels(pairs, *found().double()))
        crops = fetch(torch.stack([reference, distorted]).clamp_(0, 1).mul_(255).round_().byte())
        return self._workers.submit(lambda: _label(metric, pairs, *(crops() / 255)))


def _keep_to_one_core() -> None:
    torch.set_num_threads(1)


def _label(metric: Metric, pairs: Pairs, reference: Tensor, distorted: Tensor) -> Labels:
    return _labels(pairs, metric.label(reference, distorted, pairs.form), metric.blind(reference))


def _labels(pairs: Pairs, scores: Tensor, blind: Tensor) -> Labels:
    return Labels(pairs, scores, ~scores.isnan() & ~blind.bool())
