"""A whole evaluation, from images and codecs to a folder of results."""

from collections import Counter
from collections.abc import Iterator, Sequence
from os.path import commonpath
from pathlib import Path
from typing import NamedTuple

from proxiqa.errors import ProxiqaError, warn
from proxiqa.evaluation.coders import Coder
from proxiqa.evaluation.crops import matched_crops
from proxiqa.evaluation.exports import write_tables
from proxiqa.evaluation.figures import write_figures
from proxiqa.evaluation.points import measure, survey
from proxiqa.evaluation.published import MeanCurve
from proxiqa.evaluation.report import write_report
from proxiqa.evaluation.results import Results
from proxiqa.io.cache import Cache
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import insist_on
from proxiqa.reports.folders import results_folder
from proxiqa.reports.tables import plain

_RATE_TOLERANCE = 0.1


class Evaluation(NamedTuple):
    results: Results
    report: Path
    figures: dict[str, Path]
    #: Why images were left out.
    skipped: list[str]

    def summary(self) -> str:
        """The table for a terminal, and where the rest is."""
        tables = [plain(header, rows) for header, rows in (self.results.table(), self.results.best_table()) if rows]
        return "\n".join(filter(None, ["\n\n".join(tables), *self.results.footnote(), f"report: {self.report}"]))


def _baseline(given: str | None, coders: Sequence[Coder], published: Sequence[MeanCurve]) -> str:
    """A published curve may also be known by its file."""
    names = [*(coder.name for coder in coders), *(curve.name for curve in published)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ProxiqaError(f"two curves are called {twice[0]!r}; give each its own name, as in --curve NAME=FILE")
    if given is None or given in names:
        return given or names[0]
    for curve in published:
        if curve.source and (Path(given) == curve.source or given == curve.source.stem):
            return curve.name
    raise ProxiqaError(f"the baseline {given!r} is not among the codecs and curves ({', '.join(names)})")


def _missed_rates(results: Results, rates: Sequence[float]) -> Iterator[str]:
    for coder in results.coders:
        pairs = (pair for curve in results.curves_of(coder.name) for pair in zip(curve, rates))
        if missed := Counter(rate for point, rate in pairs if abs(point.bpp / rate - 1) > _RATE_TOLERANCE):
            counts = ", ".join(f"{rate:g} bpp on {missed[rate]}" for rate in sorted(missed))
            yield (
                f"{coder.name} misses {counts} of {len(results.images)} images by over {_RATE_TOLERANCE:.0%}; "
                "its nearest points count at their true rates."
            )


def evaluate(
    images: Sequence[Path],
    coders: Sequence[Coder],
    metrics: Sequence[Metric],
    folder: Path,
    store: Cache,
    *,
    root: Path | None = None,
    baseline: str | None = None,
    published: Sequence[MeanCurve] = (),
    rates: Sequence[float] = (),
    averaged: bool = False,
    method: str = "pchip",
    workers: int | None = None,
    insist: bool = False,
    bit_depth: int | None = None,
    device: str = "cpu",
) -> Evaluation:
    """Measure every codec on every image, which is named by its path below ``root``, and write it all to ``folder``.

    An image that a metric cannot score is left out for that metric. With ``insist``, only a small one is.
    """
    baseline = _baseline(baseline, coders, published)
    if root is None:
        images = [image.absolute() for image in images]
        root = Path(commonpath([image.parent for image in images]))
    sources, skipped = survey(images, root, workers, bit_depth)
    if insist:
        for source in sources:
            insist_on(metrics, source.width, source.height, source.path)
        for metric in metrics:
            if not any(metric.can_score(source.width, source.height) for source in sources):
                metric.check_size(sources[0].width, sources[0].height)
    folder.mkdir(parents=True, exist_ok=True)  # now, so that a bad folder does not cost the whole wait
    points = measure(coders, sources, metrics, store, workers, rates, device)
    results = Results(coders, metrics, points, baseline, method, published, averaged)
    crops = matched_crops(coders, sources, store, workers)
    warnings = [*results.warnings(), *_missed_rates(results, rates)]
    for warning in warnings:
        warn(warning)
    warnings += [f"Skipped: {reason}" for reason in skipped]
    with results_folder(folder) as draft:
        write_tables(results, draft)
        figures = {metric: folder / name for metric, name in write_figures(results, draft).items()}
        write_report(draft / "report.html", results, rates, crops, root.resolve().name, warnings)
    return Evaluation(results, folder / "report.html", figures, skipped)
