"""True scores, computed beside the training step and handed back a fixed number of steps later."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.io import kept_ffmpeg
from proxiqa.metrics.base import Metric, round_to_8_bits
from proxiqa.runtime.processes import cores, kill_children

_WINDOW = 64  # labels; a metric that fails on most of so many in a row is broken
_OVERSHOOT = 0.05  # that resampling may leave in a reference
_WILDEST_MEAN = 5  # of an untrained network's output; 8-bit values are larger


class Pairs(NamedTuple):
    """A batch to label: the network's N pairs first, then any extra ones."""

    reference: Tensor
    distorted: Tensor
    #: The distance that the network was told for its N pairs.
    estimates: Tensor
    #: How many of the extra pairs are probes; probe ``i`` is a small change to pair ``i``.
    probes: int = 0


class Lesson(NamedTuple):
    pairs: Pairs
    #: The true scores, on the CPU; NaN where the metric failed.
    scores: Tensor
    #: Which scores mean something.
    usable: Tensor


def check_range(reference: Tensor, distorted: Tensor) -> None:
    low, high = (end.item() for end in reference.detach().aminmax())
    if not -_OVERSHOOT <= low <= high <= 1 + _OVERSHOOT:
        raise ProxiqaError(
            f"the reference must lie in [0, 1], but runs from {low:.3g} to {high:.3g}; "
            "divide 8-bit values by 255, and undo any normalisation"
        )
    if _WILDEST_MEAN < (mean := distorted.detach().float().mean().item()) <= 255:
        raise ProxiqaError(f"the distorted images must lie in [0, 1], but their mean is {mean:.3g}; divide them by 255")


class Labeller:
    """A bounded pool. Batches come back in order and after exactly ``lag`` more, so timing never changes a result."""

    def __init__(self, metric_for: Callable[[Tensor], Metric], lag: int) -> None:
        self.metric_for = metric_for
        self.lag = lag
        #: Seconds spent waiting for labels.
        self.waited = 0.0
        #: Labels that were NaN.
        self.dropped = 0
        self._failures: deque[bool] = deque(maxlen=_WINDOW)
        self._pool: ThreadPoolExecutor | None = None
        self._pending: deque[tuple[Pairs, Future[Lesson] | None]] = deque()

    def __getstate__(self) -> dict[str, Any]:
        """Threads cannot be copied, so a copy labels the waiting batches again."""
        return {**vars(self), "_pool": None, "_pending": deque((pairs, None) for pairs in self.pending)}

    @property
    def pending(self) -> list[Pairs]:
        return [pairs for pairs, _ in self._pending]

    def restore(self, pending: list[Pairs]) -> None:
        self._pending = deque((pairs, None) for pairs in pending)

    def submit(self, pairs: Pairs) -> None:
        pairs = pairs._replace(distorted=round_to_8_bits(pairs.distorted))
        self._pool = self._pool or ThreadPoolExecutor(min(self.lag + 1, cores()), thread_name_prefix="labeller")
        # Apple's GPUs cannot be used from two threads.
        given = [images.cpu() if images.is_mps else images for images in pairs[:2]]
        self._pending.append((pairs, self._pool.submit(self._label, pairs, *given)))

    def _label(self, pairs: Pairs, reference: Tensor, distorted: Tensor) -> Lesson:
        check_range(reference, distorted)  # here, where waiting for the device holds up nothing
        metric = self.metric_for(reference)
        scores = metric.label(reference, distorted)
        return Lesson(pairs, scores, ~scores.isnan() & ~metric.blind(reference).cpu())

    def collect(self, *, drain: bool = False) -> Lesson | None:
        """The oldest batch with its scores, once it is due."""
        if len(self._pending) <= (0 if drain else self.lag):
            return None
        pairs, future = self._pending.popleft()
        start = time.perf_counter()
        lesson = future.result() if future else self._label(pairs, pairs.reference, pairs.distorted)
        self.waited += time.perf_counter() - start
        failures = lesson.scores.isnan().tolist()
        self.dropped += sum(failures)
        self._failures.extend(failures)
        if sum(self._failures) > _WINDOW / 2:
            raise ProxiqaError(
                f"{self.metric_for(pairs.reference).name} gave NaN for {sum(self._failures)} of its last "
                f"{len(self._failures)} crops; mend the metric, or give it larger crops"
            )
        return lesson

    def close(self) -> None:
        """End the threads and the programs that they wait for. A waiting batch is labelled again on demand."""
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
        if any(future and future.running() for _, future in self._pending):
            kill_children()
        kept_ffmpeg.release()
        self._pool = None
        self.restore(self.pending)
