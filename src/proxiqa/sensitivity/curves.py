"""Tubes with their curves of perceived difference against MSE."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from proxiqa.errors import ProxiqaError, first_line, warn
from proxiqa.io.images import to_tensor
from proxiqa.io.sheets import Table, read_table
from proxiqa.metrics.base import Metric
from proxiqa.metrics.block_weights import RULES
from proxiqa.runtime.parallel import parallel_map
from proxiqa.sensitivity.clips import SIDE
from proxiqa.sensitivity.tubes import CHOSEN, INDEX, tube_file

_SCORE = ("scale", "score", "difference", "dmos")


@dataclass
class Tube:
    content: str
    source: str
    path: Path
    #: For each level, the plain MSE and then each classical rule's.
    errors: dict[float, np.ndarray] = field(default_factory=dict)
    #: The perceived difference of those levels that have one.
    scores: dict[float, float] = field(default_factory=dict)

    def pixels(self) -> np.ndarray:
        try:
            pixels = np.load(self.path, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ProxiqaError(f"{self.path} is not a tube: {first_line(error)}") from error
        if pixels.dtype != np.uint8 or pixels.shape[2:] != (SIDE, SIDE, 3) or len(pixels) <= max(self.errors):
            raise ProxiqaError(
                f"{self.path} must hold uint8 of (1 + levels)×frames×{SIDE}×{SIDE}×3, not {pixels.shape}"
            )
        return pixels


def _points(table: Table) -> list[tuple[str, float]]:
    """Each row's content and level, which must not repeat."""
    content = table.need(["content"])
    points = list(zip(table.labels(content), table.numbers(table.need(["level"])).tolist()))
    seen = set()
    for row, point in zip(table.rows, points):
        if point in seen:
            raise table.error(row, content, f"has level {point[1]:g} twice")
        seen.add(point)
    return points


def read_tubes(folder: Path, encoding: str | None = None) -> list[Tube]:
    if not (folder / INDEX).is_file():
        raise ProxiqaError(f"{folder} holds no {INDEX}; make it with `proxiqa sensitivity tubes`")
    table = read_table(folder / INDEX, encoding, ["content"], ["level"], ["mse"])
    errors = np.stack([table.numbers(table.need([name])) for name in ("mse", *RULES)], axis=1)
    tubes: dict[str, Tube] = {}
    for (content, level), source, values in zip(_points(table), table.labels(table.need(["source"])), errors):
        tubes.setdefault(content, Tube(content, source, tube_file(folder, content))).errors[level] = values
    return list(tubes.values())


def chosen_tubes(tubes: list[Tube], folder: Path, encoding: str | None = None) -> list[Tube]:
    """Those that the folder's list names, or all if it has none."""
    if not (folder / CHOSEN).exists():
        return tubes
    table = read_table(folder / CHOSEN, encoding, ["content"])
    column, known = table.need(["content"]), {tube.content.casefold() for tube in tubes}
    names = [text.casefold() for text in table.texts(column)]
    for row, name in zip(table.rows, names):
        if name not in known:
            raise table.error(row, column, f"is not in {INDEX}")
    return [tube for tube in tubes if tube.content.casefold() in names]


def attach_curves(tubes: list[Tube], path: Path, encoding: str | None = None) -> None:
    """Give the tubes the scores of a sheet with content, level and scale, such as ``subjective mlds`` writes."""
    table = read_table(path, encoding, ["content"], ["level"], _SCORE)
    by_content = {tube.content.casefold(): tube for tube in tubes}
    unknown = defaultdict(list)
    for (content, level), score in zip(_points(table), table.numbers(table.need(_SCORE), gaps=True)):
        tube = by_content.get(content.casefold())
        if level == 0 or np.isnan(score):
            continue
        if tube is None or level not in tube.errors:
            unknown[content].append(f"{level:g}")
        else:
            tube.scores[level] = float(score)
    for content, levels in unknown.items():
        warn(f"there is no tube {content} with level {', '.join(levels)}")
    if unknown:
        raise ProxiqaError(f"{len(unknown)} contents of {path} are not among the tubes, as listed above")


def label_by_metric(tubes: list[Tube], metric: Metric) -> None:
    """Score each level by how much worse than the reference itself the metric finds it, on average over the frames."""
    metric = metric.for_crops(SIDE)
    metric.check_size(SIDE, SIDE)

    def label(tube: Tube) -> None:
        pixels = tube.pixels()
        scores = (
            metric(to_tensor(np.broadcast_to(pixels[0], pixels.shape)), to_tensor(pixels))
            .view(len(pixels), -1)
            .mean(dim=1)
        )
        if not scores.isfinite().all():
            raise ProxiqaError(
                f"{metric.name} is infinite for an identical pair, so it cannot measure a difference from that"
            )
        losses = (scores[0] - scores) * (1 if metric.higher_is_better else -1)
        tube.scores = {level: losses[int(level)].item() for level in tube.errors}

    for _ in parallel_map(label, tubes, len(tubes), "labelling"):
        pass
