"""From a request to one file: a plain one of the right size, its tuning, and the check that tuning paid."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache

from proxiqa.io.images import decode
from proxiqa.tuning.aims import Aim
from proxiqa.tuning.encoder import Encoder, Job
from proxiqa.tuning.objective import Objective
from proxiqa.tuning.search import Dial, Goal, Score, UnderSize, search

_SPAN = 15  # the qualities between the two files that give a score's slope
_LEAST_SLOPE = 1e-9


class Choice:
    """Of one picture's file. ``files`` is every bare file so far that could be handed out."""

    def __init__(self, encoder: Encoder, aim: Aim, device: str, tick: Callable[[], object]) -> None:
        self._encoder, self._aim, self._device, self._tick = encoder, aim, device, tick
        self._dials = cache(encoder.plain)
        self.score = self.scoring(aim)
        self.files: list[bytes] = []

    def scoring(self, aim: Aim) -> Score:
        return cache(lambda file: aim.score(decode(file)))

    def plain(self, quality: float, draft: bool = False) -> bytes:
        """In the usual chroma layout."""
        dial = self._dials(self._encoder.layouts[0], draft)
        return dial.code(dial.nearest(quality))

    def slope(self, score: Score, quality: float) -> float:
        """What the plain encoder gains in a score for a unit of log size."""
        pair = [
            self.plain(each, draft=True) for each in (quality, quality + (_SPAN if quality < 2 * _SPAN else -_SPAN))
        ]
        slope = (score(pair[0]) - score(pair[1])) / (math.log(len(pair[0]) / len(pair[1])) or math.inf)
        return slope if _LEAST_SLOPE < slope < math.inf else _LEAST_SLOPE

    def worth(self, quality: float) -> Score:
        """The score, less what the plain encoder would get for the file's size near that quality."""
        slope = self.slope(self.score, quality)
        return lambda file: self.score(file) - slope * math.log(len(file))

    def rough_quality(self, goal: Goal, start: float, subsampled: bool | None = None) -> float:
        dial = self._dials(self._encoder.layouts[0] if subsampled is None else subsampled, True)
        tried = dict(search(dial, goal, start, self._encoder.tries))
        return min(tried, key=lambda quality: abs(goal.excess(tried[quality])))

    def best(self, goal: Goal, quality: float) -> bytes | None:
        """The best file that the goal allows, from a plain quality that comes near it."""
        encoder, subsampled = self._encoder, self._encoder.layouts[0]
        quality = self._dials(subsampled, True).nearest(quality)
        if not encoder.effort:
            self._collect(self._dials(subsampled, False), goal, quality)
            return goal.best(self.files)
        worth, starts = self.worth(quality), {subsampled: quality}
        subsampled = max(encoder.layouts, key=lambda each: worth(self._dials(each, True).code(quality)))
        if subsampled not in starts:
            starts[subsampled] = self.rough_quality(goal, quality, subsampled)
        self._tune(goal, subsampled, starts[subsampled], worth)
        for layout, start in starts.items():
            if champion := goal.best(self.files):
                self._challenge(champion, self._dials(layout, False), start)
            else:
                self._collect(self._dials(layout, False), goal, start)
        return goal.best(self.files)

    def _tune(self, goal: Goal, subsampled: bool, quality: float, worth: Score) -> None:
        encoder = self._encoder
        draft, final = (self._dials(subsampled, each).code(quality) for each in (True, False))
        self.files.append(final)
        self._tick()
        bias = goal.excess(final) - goal.excess(draft) - goal.aim
        with ExitStack() as stack:
            terms = self._aim.terms(encoder.pixel_share)
            for _, loss in terms:
                stack.callback(loss.close)
            objective = Objective(encoder.rgb, terms, self._device)
            job = Job(objective, quality, draft, lambda file: goal.excess(file) + bias, worth, self._tick)
            dial, start = encoder.tune(job, subsampled)
        self._collect(dial, goal, start)
        self._tick()

    def _collect(self, dial: Dial, goal: Goal, start: float) -> None:
        self.files += [file for _, file in search(dial, goal, start, self._encoder.tries)]

    def _challenge(self, champion: bytes, plain: Dial, start: float) -> None:
        """Make plain files around its size, until one that is no smaller is no better, or two neighbours enclose it."""
        for _, file in search(plain, UnderSize(len(champion), self.score, aim=0), start):
            self.files.append(file)
            if len(file) >= len(champion) and self.score(file) <= self.score(champion):
                return
