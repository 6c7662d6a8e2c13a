"""What a file must reach, and the search along one setting for the file that just does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

#: Of a file's bytes. Higher is better.
Score = Callable[[bytes], float]

_MOST_EXCESS = 2.0
_SLOPE_LIMITS = (0.5, 3.0)  # of what was expected, since sizes and scores jitter


class Goal(ABC):
    @abstractmethod
    def excess(self, file: bytes) -> float:
        """About the logarithm of the file's size over the right one's."""

    @abstractmethod
    def allows(self, file: bytes) -> bool: ...

    @abstractmethod
    def merit(self, file: bytes) -> float: ...

    #: The excess to aim for, on the allowed side. Twice as much is near enough.
    aim: float

    def best(self, files: Iterable[bytes]) -> bytes | None:
        return max(filter(self.allows, files), key=self.merit, default=None)


@dataclass
class UnderSize(Goal):
    budget: float
    score: Score
    aim: float = -0.01

    def excess(self, file: bytes) -> float:
        return math.log(len(file) / self.budget)

    def allows(self, file: bytes) -> bool:
        return len(file) <= self.budget

    def merit(self, file: bytes) -> float:
        return self.score(file)


@dataclass
class OverScore(Goal):
    target: float
    score: Score
    #: The score that a unit of log size buys.
    slope: float
    aim: float = 0.01

    def excess(self, file: bytes) -> float:
        return min(max((self.score(file) - self.target) / self.slope, -_MOST_EXCESS), _MOST_EXCESS)

    def allows(self, file: bytes) -> bool:
        return self.score(file) >= self.target

    def merit(self, file: bytes) -> float:
        return -len(file)


class Dial(NamedTuple):
    """A setting that makes files larger as it rises."""

    code: Callable[[float], bytes]
    low: float
    high: float
    step: float
    #: The usual rise of log size for a unit of it.
    slope: float

    def nearest(self, setting: float) -> float:
        return min(max(round(setting / self.step) * self.step, self.low), self.high)


def search(dial: Dial, goal: Goal, start: float, tries: int = 12) -> Iterator[tuple[float, bytes]]:
    """Settings with their files, by the secant method within a bracket, until one is near enough or none is left.

    After ``tries`` it goes on only as long as no file is allowed.
    """
    low, high, setting, slope = dial.low, dial.high, dial.nearest(start), dial.slope
    last, found = None, False
    while low <= high + dial.step / 2 and (tries > 0 or not found):
        yield setting, (file := dial.code(setting))
        miss, found, tries = goal.excess(file) - goal.aim, found or goal.allows(file), tries - 1
        if abs(miss) <= abs(goal.aim) and goal.allows(file):
            return
        low, high = (low, setting - dial.step) if miss > 0 else (setting + dial.step, high)
        if last:
            least, most = (limit * dial.slope for limit in _SLOPE_LIMITS)
            slope = min(max((miss - last[1]) / (setting - last[0]), least), most)
        last, guess = (setting, miss), setting - miss / slope
        if tries < 0 or not low - dial.step < guess < high + dial.step:
            guess = (low + high) / 2 if tries >= 0 else high if miss < 0 else low
        setting = min(max(dial.nearest(guess), low), high)
