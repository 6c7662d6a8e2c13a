"""What full-reference metrics and backbones make of tubes."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from proxiqa.io.images import to_tensor
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import available_metrics, load_metrics
from proxiqa.runtime.parallel import parallel_map
from proxiqa.sensitivity.backbones import Backbone
from proxiqa.sensitivity.clips import SIDE
from proxiqa.sensitivity.curves import Tube

_TUBES_AT_ONCE = 8


def tube_metrics(names: str | None, defaults: str) -> list[Metric]:
    """Those that are named, or else the ``defaults`` that this machine can compute."""
    metrics = available_metrics(defaults) if names is None else load_metrics([] if names == "none" else names)
    for metric in metrics:
        metric.check_size(SIDE, SIDE)
    return metrics


def _by_batches(
    tubes: Sequence[Tube], cut: Callable[[Tube], np.ndarray], work: Callable[[Tensor], Tensor], label: str
) -> np.ndarray:
    """``cut`` gives a tube's M×K×T×H×W×3 pixels, and ``work`` a row for each of N×K×T×3×H×W."""

    def run(part: Sequence[Tube]) -> Tensor:
        batches = (np.concatenate(list(alike)) for _, alike in groupby(map(cut, part), lambda each: each.shape[1:]))
        return torch.cat([work(to_tensor(batch).unflatten(0, batch.shape[:3])) for batch in batches])

    parts = [tubes[at : at + _TUBES_AT_ONCE] for at in range(0, len(tubes), _TUBES_AT_ONCE)]
    return torch.cat(list(parallel_map(run, parts, len(parts), label))).numpy()


def reference_features(tubes: Sequence[Tube], backbone: Backbone) -> np.ndarray:
    """N×2×F."""
    return _by_batches(tubes, lambda tube: tube.pixels()[None, :1], lambda batch: backbone(batch[:, 0]), backbone.name)


def measure(tubes: Sequence[Tube], score: Callable[[Tensor, Tensor], Tensor], label: str) -> np.ndarray:
    """``score(reference, distorted)`` of clips or of stills, with a row for each level of each tube."""

    def pairs(tube: Tube) -> np.ndarray:
        return tube.pixels()[np.array([[0, int(level)] for level in tube.errors])]

    return _by_batches(tubes, pairs, lambda batch: score(*batch.squeeze(2).unbind(1)), label)


def responses(tubes: Sequence[Tube], metric: Metric) -> np.ndarray:
    """An infinite score, such as the PSNR of a grey tube's chroma, ties with the nearest finite one."""
    scores = measure(tubes, metric, metric.name)
    finite = scores[np.isfinite(scores)]
    return scores.clip(finite.min(), finite.max()) if len(finite) else np.zeros_like(scores)
