"""Rate-distortion points: the size of a real file and the scores of what it really decodes to."""

import hashlib
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from proxiqa.errors import ProxiqaError, warn
from proxiqa.evaluation.coders import Coder
from proxiqa.io.cache import Cache
from proxiqa.io.images import read_picture, read_rgb
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import score_pixels
from proxiqa.runtime.parallel import parallel_map

_BATCH_PIXELS = 4_000_000  # scored in one go
_RATE_TOLERANCE, _RATE_STEPS = 0.02, 5  # of the search for a rate: in its logarithm, and in further files coded


@dataclass(frozen=True)
class Source:
    """A test image, known by a digest of its pixels."""

    path: Path
    name: str
    digest: str
    width: int
    height: int
    bit_depth: int | None

    def read(self) -> np.ndarray:
        return read_picture(self.path, bit_depth=self.bit_depth, quiet=True).rgb


@dataclass
class Point:
    codec: str
    setting: float
    image: str
    bytes: int
    bpp: float
    encode_seconds: float
    decode_seconds: float
    #: Without the metrics that cannot score an image of this size.
    scores: dict[str, float]


def survey(
    paths: Sequence[Path], root: Path, workers: int | None = None, bit_depth: int | None = None
) -> tuple[list[Source], list[str]]:
    """The readable images, and what is wrong with the others."""

    def look(path: Path) -> Source | str:
        try:
            rgb = read_rgb(path, bit_depth=bit_depth)
        except ProxiqaError as error:
            warn(f"skipped: {error}")
            return str(error)
        digest = hashlib.sha256(np.ascontiguousarray(rgb).data).hexdigest()
        height, width = rgb.shape[:2]
        return Source(path, path.relative_to(root).as_posix(), f"{rgb.shape} {digest}", width, height, bit_depth)

    found = list(parallel_map(look, paths, len(paths), "reading", workers))
    sources = [item for item in found if isinstance(item, Source)]
    if not sources:
        raise ProxiqaError(f"no image in {root} can be read")
    return sources, [item for item in found if isinstance(item, str)]


class Trial:
    """One image through one codec. Whatever the cache holds is not done again, and the image is read only if needed."""

    def __init__(self, coder: Coder, source: Source, store: Cache, device: str = "cpu") -> None:
        self.coder = coder.for_image(source.name)
        self.source = source
        self.store = store
        self.device = device
        self.rgb = cache(source.read)
        self._last: tuple[float, np.ndarray] | None = None

    def key(self, setting: float) -> tuple[str, str]:
        return self.source.digest, self.coder.identity(setting)

    def point(self, setting: float) -> Point:
        """A point without its scores."""
        size, *times = self.store.get_json(*self.key(setting), "size") or self._code(setting)
        bpp = 8 * size / (self.source.width * self.source.height)
        return Point(self.coder.name, setting, self.source.name, size, bpp, times[0], times[1], {})

    def at_rate(self, bpp: float) -> Point:
        """The point nearest to ``bpp``, by false position in log rate over all the settings that the codec has."""
        points, limits = [self.point(setting) for setting in self.coder.settings], self.coder.setting_range

        def error(point: Point) -> float:
            return math.log(point.bpp / bpp)

        for _ in range(_RATE_STEPS):
            errors, settings = zip(*sorted((error(point), point.setting) for point in points))
            if limits is None or min(map(abs, errors)) <= _RATE_TOLERANCE:
                break
            cheapest, dearest = sorted((limits.low, limits.high), reverse=settings[0] > settings[-1])
            points.append(self.point(limits.nearest(np.interp(0, errors, settings, cheapest, dearest).item())))
        return min(points, key=lambda point: abs(error(point)))

    def decoded(self, setting: float) -> np.ndarray:
        if self._last is None or self._last[0] != setting:
            data = self.store.get(*self.key(setting), "file")
            if data is not None:
                return self.coder.decode(data, setting, self.source.width, self.source.height)
            self._code(setting)
        assert self._last is not None
        return self._last[1]

    def _code(self, setting: float) -> tuple[int, float, float]:
        rgb = self.rgb()
        try:
            start = time.perf_counter()
            data = self.coder.encode(rgb, setting)
            middle = time.perf_counter()
            self._last = setting, self.coder.decode(data, setting, self.source.width, self.source.height)
        except ProxiqaError as error:
            raise ProxiqaError(f"{self.coder.name} on {self.source.path}: {error}") from error
        facts = self.coder.size(data), middle - start, time.perf_counter() - middle
        self.store.put(data, *self.key(setting), "file")
        self.store.put_json(facts, *self.key(setting), "size")
        return facts

    def curve(self, metrics: dict[Metric, str], rates: Sequence[float] = ()) -> list[Point]:
        """The point nearest to each of ``rates``, or else every setting's. ``metrics`` maps each to its identity."""
        size = self.source.width, self.source.height
        metrics = {metric: identity for metric, identity in metrics.items() if metric.can_score(*size)}
        points = [*map(self.at_rate, rates)] or [*map(self.point, self.coder.settings)]
        waiting: list[tuple[Point, np.ndarray]] = []
        for point in points:
            known = self.store.get_json(*self.key(point.setting), "scores") or {}
            point.scores = {metric.name: known[identity] for metric, identity in metrics.items() if identity in known}
            if len(point.scores) < len(metrics):
                waiting.append((point, self.decoded(point.setting)))
            if waiting and (point is points[-1] or (len(waiting) + 1) * size[0] * size[1] > _BATCH_PIXELS):
                self._score(waiting, metrics)
                waiting = []
        return points

    def _score(self, waiting: list[tuple[Point, np.ndarray]], metrics: dict[Metric, str]) -> None:
        missing = [metric for metric in metrics if any(metric.name not in point.scores for point, _ in waiting)]
        distorted = np.stack([rgb for _, rgb in waiting])
        try:
            scores = score_pixels(missing, np.broadcast_to(self.rgb(), distorted.shape), distorted, device=self.device)
        except ProxiqaError as error:
            raise ProxiqaError(f"{self.coder.name} on {self.source.path}: {error}") from error
        for number, (point, _) in enumerate(waiting):
            point.scores.update({name: values[number] for name, values in scores.items()})
            key = (*self.key(point.setting), "scores")
            fresh = {metrics[metric]: point.scores[metric.name] for metric in missing}
            self.store.put_json({**(self.store.get_json(*key) or {}), **fresh}, *key)


def measure(
    coders: Sequence[Coder],
    sources: Sequence[Source],
    metrics: Sequence[Metric],
    store: Cache,
    workers: int | None = None,
    rates: Sequence[float] = (),
    device: str = "cpu",
) -> list[Point]:
    identities = {metric: metric.identity() for metric in (metric.unclipped() for metric in metrics)}
    trials = (Trial(coder, source, store, device) for coder in coders for source in sources)
    curves = parallel_map(
        lambda trial: trial.curve(identities, rates), trials, len(coders) * len(sources), "curves", workers
    )
    return [point for curve in curves for point in curve]
