"""A varied subset of tubes for people to judge, by k-means on full-reference metrics' responses."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale

from proxiqa.errors import ProxiqaError, warn
from proxiqa.metrics.base import Metric
from proxiqa.reports.tables import write_csv
from proxiqa.sensitivity.curves import Tube
from proxiqa.sensitivity.responses import responses


def representatives(points: np.ndarray, count: int) -> dict[int, int]:
    """Of N×D standardised points, the nearest to each of ``count`` k-means centres, with the size of its cluster."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # fewer distinct points than centres
        means = KMeans(min(count, len(points)), random_state=0).fit(points)
    distances = np.square(points - means.cluster_centers_[means.labels_]).sum(axis=1)
    clusters = (np.flatnonzero(means.labels_ == label) for label in np.unique(means.labels_))
    return dict(sorted((int(members[distances[members].argmin()]), len(members)) for members in clusters))


def write_chosen(tubes: Sequence[Tube], metrics: Sequence[Metric], count: int, path: Path) -> int:
    """A tube is a point with every metric's score at every level. Returns how many were chosen."""
    levels = list(tubes[0].errors)
    if any(list(tube.errors) != levels for tube in tubes):
        raise ProxiqaError("choosing needs tubes that all have the same levels")
    points = np.hstack([responses(tubes, metric).reshape(len(tubes), -1) for metric in metrics])
    chosen = representatives(scale(points), count)
    if len(chosen) < count:
        warn(f"only {len(chosen)} tubes differ in the metrics, so fewer than {count} are chosen")
    header = ["content", "stands_for", *(f"{metric.name}_{level:g}" for metric in metrics for level in levels)]
    write_csv(path, header, ([tubes[at].content, size, *points[at]] for at, size in chosen.items()))
    return len(chosen)
