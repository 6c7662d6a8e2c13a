"""True scores, computed beside the training step and handed back a fixed number of steps later."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from proxiqa.metrics.base import Metric, round_to_8_bits
from proxiqa.runtime.processes import cores, kill_children


class Pairs(NamedTuple):
    """A batch to label: the codec's N pairs first, then any extra ones."""

    reference: Tensor
    distorted: Tensor
    #: The damage that the codec was told for its N pairs.
    estimates: Tensor
    #: How many of the extra pairs are probes; probe ``i`` is a small change to pair ``i``.
    probes: int = 0


class Labeller:
    """A bounded pool. Batches come back in order and after exactly ``lag`` more, so timing never changes a result."""

    def __init__(self, metric: Metric, lag: int) -> None:
        self.metric = metric
        self.lag = lag
        #: Seconds spent waiting for labels.
        self.waited = 0.0
        self._pool = ThreadPoolExecutor(min(lag + 1, cores()), thread_name_prefix="labeller")
        self._pending: deque[tuple[Pairs, Future[Tensor]]] = deque()

    def submit(self, pairs: Pairs) -> None:
        pairs = pairs._replace(distorted=round_to_8_bits(pairs.distorted.detach()), estimates=pairs.estimates.detach())
        self._pending.append((pairs, self._pool.submit(self.metric, pairs.reference, pairs.distorted)))

    def collect(self, *, drain: bool = False) -> tuple[Pairs, Tensor] | None:
        """The oldest batch and its scores, once it is due."""
        if len(self._pending) <= (0 if drain else self.lag):
            return None
        pairs, future = self._pending.popleft()
        start = time.perf_counter()
        scores = future.result()
        self.waited += time.perf_counter() - start
        return pairs, scores

    def state(self) -> list[list[Any]]:
        """The batches that are still out, for a checkpoint."""
        return [[item.cpu() if isinstance(item, Tensor) else item for item in pairs] for pairs, _ in self._pending]

    def restore(self, state: list[list[Any]], device: torch.device) -> None:
        for items in state:
            self.submit(Pairs._make(item.to(device) if isinstance(item, Tensor) else item for item in items))

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        if any(future.running() for _, future in self._pending):
            kill_children()
        self._pending.clear()
