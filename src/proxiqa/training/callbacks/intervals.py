"""When to log or to save: after so many steps, or so many seconds."""

from time import monotonic

from proxiqa.runtime.descent import on_any_rank

_STEPS_A_LOOK = 10  # at the clock, on which the ranks must then agree


class Interval:
    """``every`` is a number of steps, or of seconds as in ``30s``."""

    def __init__(self, every: int | str) -> None:
        self.every = every
        self._since = monotonic()

    def due(self, step: int) -> bool:
        """Every rank must ask, once a step."""
        if isinstance(self.every, int):
            return step % self.every == 0
        if step % _STEPS_A_LOOK or not on_any_rank(monotonic() - self._since >= float(self.every.removesuffix("s"))):
            return False
        self._since = monotonic()
        return True
