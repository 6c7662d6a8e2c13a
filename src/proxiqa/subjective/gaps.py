"""Numbers that stand for a missing rating, such as −1 or 999."""

from collections.abc import Sequence

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.sheets import Table

_NINES = (99, 999, 9999)
_FAR = 3  # spans of the other values


def without_gaps(table: Table, columns: Sequence[int], marker: str | None) -> Table:
    """The table with the gap marker emptied out of the score ``columns``. None guesses it where that is safe."""
    if marker is None:
        marker = _guess(table, np.concatenate([table.numbers(column, gaps=True) for column in columns]))
    return table if marker in (None, "none") else table.with_gaps(str(marker), columns)


def _guess(table: Table, values: np.ndarray) -> str | None:
    """A usual marker that lies outside the scale of all the other values."""
    for suspect in (-1, -9, *_NINES, *(-nines for nines in _NINES), 0):
        count, others = (values == suspect).sum(), np.unique(values[(values != suspect) & ~np.isnan(values)])
        if not count or not len(others) or others[0] < suspect < others[-1] or (suspect == 99 and others[-1] > 11):
            continue
        distance, span = np.abs(others - suspect).min(), np.ptp(others)
        # The end of a scale is as near to the next value as the others are to each other.
        apart = len(others) > 2 and distance > _FAR * np.diff(others).max()
        if (suspect < 0 and others[0] > 0 and others[-1] > 3) or (
            abs(suspect) > 9 and apart and distance > _FAR * span
        ):
            warn(f"{table.path}: {suspect} is taken for a gap, {count} times; if it is a score, add --gap none")
            return str(suspect)
        if suspect == 0:
            if apart:
                warn(f"{table.path}: 0 is read as a score, far below the others; if it marks a gap, add --gap 0")
        elif (suspect < 0 and (others[0] > 0 or (others[0] == 0 and others[-1] > 3) or apart)) or (apart and count > 1):
            raise ProxiqaError(
                f"{table.path}: {suspect} stands {count} times, apart from the other scores ({others[0]:g} to "
                f"{others[-1]:g}); add --gap={suspect} if it marks a gap, or --gap none if it is a score"
            )
    return None
