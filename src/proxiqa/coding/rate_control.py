"""Searching a variable-rate model's qualities for a file size or for a score."""

import math
import os
from collections.abc import Callable
from pathlib import Path

from proxiqa.coding.container import QUALITY_STEPS
from proxiqa.errors import ProxiqaError, warn
from proxiqa.metrics.base import Metric

_TOP = 100 * QUALITY_STEPS  # qualities are searched in the container's steps
_PROMISED = 0.98  # of the rate that was asked for; a smaller file gets a warning
_GOOD_ENOUGH = 0.995  # of that rate, at which the search stops
_MARGIN = 0.05  # of the bracket: staying off its ends bounds the number of trials
_NEIGHBOURS, _NEIGHBOUR_STEP = 40, 7  # qualities tried on alternating sides, and the steps from one to the next


def check_request(quality: float | None, bpp: float | None, target: tuple[Metric, float] | None) -> None:
    """Refuse what no image could meet."""
    if sum(setting is not None for setting in (quality, bpp, target)) > 1:
        raise ProxiqaError("give only one of quality, bpp and target")
    if quality is not None and not 0 <= quality <= 100:
        raise ProxiqaError(f"the quality must be from 0 to 100, not {quality}")
    if bpp is not None and not 0 < bpp < math.inf:
        raise ProxiqaError(f"the bpp must be a positive number, not {bpp}")
    if target is not None and not target[0].low <= target[1] <= target[0].high:
        metric, score = target
        raise ProxiqaError(f"{metric.name} runs from {metric.low:g} to {metric.high:g}, so {score:g} cannot be reached")


def warn_if_larger(image: object, data: bytes) -> None:
    """If ``image`` is a path."""
    if isinstance(image, str | os.PathLike) and len(data) > (size := Path(image).stat().st_size) > 0:
        warn(f"{image}: the output is larger than the input, {len(data)} bytes for {size}")


def under_rate(code: Callable[[float], bytes], bpp: float, pixels: int) -> bytes:
    """The largest file found that does not exceed ``bpp``: regula falsi on log(size), which is nearly linear."""
    budget = bpp * pixels / 8
    files: dict[int, bytes] = {}

    def size(step: int) -> int:
        if step not in files:
            files[step] = code(step / QUALITY_STEPS)
        return len(files[step])

    def best() -> bytes:
        return max((file for file in files.values() if len(file) <= budget), key=len)

    low, high = 0, _TOP
    if size(low) > budget:
        raise ProxiqaError(f"{bpp:g} bpp cannot be reached: quality 0 already takes {8 * size(low) / pixels:.4f} bpp")
    if size(high) <= budget:
        low = high
    while high - low > 1 and size(low) < _GOOD_ENOUGH * budget:
        guess = math.log((1 + _GOOD_ENOUGH) / 2 * budget / size(low)) / math.log(size(high) / size(low))
        step = min(max(low + round(min(max(guess, _MARGIN), 1 - _MARGIN) * (high - low)), low + 1), high - 1)
        low, high = (step, high) if size(step) <= budget else (low, step)
    if low < _TOP:
        # The size of a small file jitters, so a neighbouring quality may land in a gap that the search jumped.
        for distance in range(1, _NEIGHBOURS):
            if len(best()) < _PROMISED * budget:
                size(min(max(low + _NEIGHBOUR_STEP * distance * (-1) ** distance, 0), _TOP))
    if len(best()) < _PROMISED * budget:
        limit = "quality 100" if low == _TOP else "the nearest file under it"
        warn(f"{bpp:g} bpp cannot be reached: {limit} takes only {8 * len(best()) / pixels:.4f} bpp")
    return best()


def reaching_score(trial: Callable[[float], tuple[bytes, float]], metric: Metric, target: float) -> bytes:
    """The smallest file found whose score is ``target`` or better, by bisection to a tenth of a quality unit."""
    passed: list[bytes] = []
    scores: dict[int, float] = {}

    def passes(step: int) -> bool:
        file, scores[step] = trial(step / QUALITY_STEPS)
        reached = scores[step] >= target if metric.higher_is_better else scores[step] <= target
        if reached:
            passed.append(file)
        return reached

    if passes(0):
        return passed[0]
    # A score near the top of its scale may peak below quality 100.
    high = next((step for step in (_TOP, _TOP * 9 // 10, _TOP * 3 // 4) if passes(step)), None)
    if high is None:
        raise ProxiqaError(f"{metric.name}={target:g} cannot be reached: quality 100 scores {scores[_TOP]:.5g}")
    low = 0
    while high - low > QUALITY_STEPS // 10:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return min(passed, key=len)
