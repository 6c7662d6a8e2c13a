"""The quadruplets of a study of tubes, and the page on which observers judge them."""

import hashlib
import math
from collections.abc import Sequence
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from proxiqa.errors import ProxiqaError
from proxiqa.io.files import write_bytes
from proxiqa.io.images import encode
from proxiqa.reports.pages import write_page
from proxiqa.sensitivity.curves import Tube

PAGE = "judge.html"

_TRAINING_TRIALS = 4
_JUDGEMENTS_A_LEVEL = 1130 * 40 / (268 * 5)  # as in the study of Pastor, Krasula, Zhu, Li and Le Callet (2023)


class Pair(NamedTuple):
    """Two levels of the tube with this number."""

    tube: int
    low: int
    high: int


def design(levels: Sequence[Sequence[int]]) -> list[tuple[Pair, Pair]]:
    """Every trial for tubes with these levels, of which 0 is the reference. Both kinds come about equally often.

    Within a content they are (a, b) against (c, d) for all a < b < c < d (Maloney and Yang 2003), or any two pairs
    of under five levels. Between contents they are (0, i) against (0, j), with i and j at most a step apart.
    The tubes are linked in random rings, so that all lie on one scale.
    """
    trials = set()
    for tube, own in enumerate(levels):
        for first, second in combinations(combinations(own, 2), 2):
            if first[1] < second[0] or len(own) < 5:
                trials.add((Pair(tube, *first), Pair(tube, *second)))
    within, random = len(trials), np.random.default_rng(0)
    steps = [(i, j) for i, j in product(range(1, max(map(len, levels))), repeat=2) if abs(i - j) <= 1]
    for i, j in steps * max(round(within / len(levels) / len(steps)), 1):
        ring = random.permutation(len(levels)).tolist()
        for one, other in zip(ring, ring[1:] + ring[:1]):
            pairs = [Pair(tube, 0, levels[tube][min(at, len(levels[tube]) - 1)]) for tube, at in ((one, i), (other, j))]
            trials.add((min(pairs), max(pairs)))
    return sorted(trials)


def _training_round(trials: list[tuple[Pair, Pair]], tubes: Sequence[Tube]) -> list[int]:
    """Easy trials of either kind in turn: those whose pairs' steps in the root of the MSE differ most."""

    def step(pair: Pair) -> float:
        low, high = (math.sqrt(tubes[pair.tube].errors[level][0]) if level else 0 for level in pair[1:])
        return high - low

    ranked = sorted(range(len(trials)), key=lambda at: -abs(step(trials[at][0]) - step(trials[at][1])))
    chosen: list[int] = []
    for turn in range(_TRAINING_TRIALS):
        seen = {pair.tube for at in chosen for pair in trials[at]}
        kind = [at for at in ranked if (trials[at][0].tube != trials[at][1].tube) == turn % 2]
        chosen.append(next((at for at in kind if not seen & {pair.tube for pair in trials[at]}), kind[0]))
    return chosen


def make_study(tubes: Sequence[Tube], folder: Path, length: int, zoom: int, fps: float) -> tuple[int, int]:
    """Each observer gets ``length`` trials. Returns the number of quadruplets, and of the observers to aim for."""
    levels = [[0, *sorted(map(int, tube.errors))] for tube in tubes]
    if len(tubes) < 2 or min(map(len, levels)) < 3:
        raise ProxiqaError("a study needs two or more tubes, each at two or more quantizers")
    if (folder / PAGE).exists():
        raise ProxiqaError(f"{folder} already holds a study, which answers may refer to; choose another folder")
    digest = hashlib.sha256()
    for number, (tube, own) in enumerate(zip(tubes, levels)):
        for level, frames in zip(own, tube.pixels()[own]):
            digest.update(frames.tobytes())
            write_bytes(folder / f"strips/{number}-{level}.png", encode(np.hstack(frames), "PNG"), durable=False)
    trials = design(levels)
    length = min(length, len(trials))
    study = {"contents": [tube.content for tube in tubes], "trials": trials, "length": length, "zoom": zoom, "fps": fps}
    digest.update(repr(study).encode())
    study |= {"id": digest.hexdigest()[:12], "training": _training_round(trials, tubes)}
    write_page(folder / PAGE, "judging.html", study=study)
    return len(trials), math.ceil(_JUDGEMENTS_A_LEVEL * sum(len(own) - 1 for own in levels) / length)
