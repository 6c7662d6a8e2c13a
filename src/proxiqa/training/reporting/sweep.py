"""The end of a sweep: its runs as rate-distortion curves, against the anchors and against the curves for MSE."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from proxiqa.coding.model_file import build_codec, read_info
from proxiqa.coding.shipped import sweep_runs
from proxiqa.data.module import ImageData
from proxiqa.errors import ProxiqaError, warn
from proxiqa.evaluation.coders import Learned
from proxiqa.evaluation.evaluate import evaluate
from proxiqa.evaluation.results import Results
from proxiqa.io.cache import Cache
from proxiqa.io.files import write_text
from proxiqa.metrics.base import Metric
from proxiqa.reports.tables import markdown, plain
from proxiqa.training.config.job import outside_rank
from proxiqa.training.config.parts import make
from proxiqa.training.config.resuming import FREE, within
from proxiqa.training.config.settings import Settings
from proxiqa.training.reporting.comparison import anchors_to_test, images_to_test, reported_metrics
from proxiqa.training.reporting.trade_off import Weighted, plot_trade_off
from proxiqa.training.run_folder import RunFolder

_MAX_CURVES = 24  # more are a search for settings, and not a comparison
_WEIGHTINGS = ("psnr_budget", "alpha", "share")
_FOLLOWING = (*_WEIGHTINGS, "optimizer.lr")  # which is lower for the weighting that the start had


class _Run(NamedTuple):
    folder: RunFolder
    settings: Settings
    metric: Metric
    codec: str
    variable_rate: bool

    def shape(self) -> dict[str, Any]:
        """What the runs of one curve share. Each rate may have a start of its own, which then sets the codec's size."""
        free = (*FREE, "lmbda", *(() if self.settings.wait_for_labels else ("lag",)))  # that lag is the machine's
        free += ("init", "codec") if self.settings.init and not self.variable_rate else ()
        record = {key: value for key, value in _flat(self.settings.record()) if not within(key, free)}
        return {**record, "steps": self.settings.steps, "architecture": self.codec}

    @property
    def for_mse(self) -> bool:
        return self.metric.name == "mse" or self.settings.share == 0

    @property
    def weighting(self) -> str:
        key = next(key for key in _WEIGHTINGS if getattr(self.settings, key) is not None)
        return f"{key}={getattr(self.settings, key):g}"

    @property
    def family(self) -> str:
        """What the runs of one line of gain against cost share."""
        return repr(sorted((key, value) for key, value in self.shape().items() if not within(key, _FOLLOWING)))


def _traded(runs: Iterable[_Run]) -> bool:
    """Whether some of them differ only in their metric's weight."""
    weightings = {(run.family, run.weighting) for run in runs if run.metric.name != "mse"}
    return len(weightings) > len({family for family, _ in weightings})


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def report_sweep(folder: Path) -> None:
    """Nothing is done unless ``lmbda``, the metric's weight or, for a variable-rate codec, ``metric`` was swept."""
    try:
        if not outside_rank() and (curves := _curves(list(_finished_runs(folder)))):
            _report(folder / "evaluation", curves)
    except ProxiqaError as error:  # the models are safe, so the sweep has not failed
        warn(f"the sweep has no report: {error}")


def _finished_runs(folder: Path) -> Iterator[_Run]:
    for run in map(RunFolder, sweep_runs(folder)):
        values = run.read_config()
        if run.model.exists() and values.get("report"):
            settings, codec = Settings.read(values), build_codec(read_info(run.model).spec)
            name = codec.arguments.get("name", codec.architecture)
            metric = make("metric", settings.metric, Metric)  # type: ignore[type-abstract]
            yield _Run(run, settings, metric, name, bool(codec.lmbda_range))


def _curves(runs: list[_Run]) -> dict[str, list[_Run]]:
    """By their names, which say what sets each apart."""
    by_shape: dict[str, dict[float, _Run]] = defaultdict(dict)
    for run in runs:
        by_shape[repr(sorted(run.shape().items()))].setdefault(0 if run.variable_rate else run.settings.lmbda or 0, run)
    several_metrics = len({run.metric.name for run in runs}) > 1
    curves = [[points[lmbda] for lmbda in sorted(points)] for points in by_shape.values()]
    if not _traded(runs):
        curves = [curve for curve in curves if len(curve) > 1 or (curve[0].variable_rate and several_metrics)]
    if len(curves) > _MAX_CURVES:
        raise ProxiqaError(f"it has over {_MAX_CURVES} curves; give those that you want to `proxiqa evaluate`")
    several_proxies = len({run.settings.proxy.target for run in runs if run.metric.name != "mse"}) > 1
    alike = defaultdict(list)
    for curve in curves:
        run = curve[0]
        by = f" by {str(run.settings.proxy.target).rpartition('.')[2]}"
        shows_proxy = several_proxies and run.metric.name != "mse"
        alike[f"{run.codec} for {run.metric.name}{by if shows_proxy else ''}"].append(curve)
    named = {}
    for name, own in alike.items():
        shapes = [curve[0].shape() for curve in own]
        keys = sorted(
            {key for shape in shapes for key in shape if any(other.get(key) != shape[key] for other in shapes)}
        )
        named.update(
            {
                ", ".join([name, *(f"{key}={shape.get(key)}" for key in keys)]): curve
                for shape, curve in zip(shapes, own)
            }
        )
    return named


def _report(folder: Path, curves: dict[str, list[_Run]]) -> None:
    firsts = {name: runs[0] for name, runs in curves.items()}
    settings = next(iter(firsts.values())).settings
    images = images_to_test(settings) or make("data", settings.data, ImageData).validation_files
    if not images:
        raise ProxiqaError("it has no validation images")
    anchors = anchors_to_test(settings)
    coders = [Learned(name, [str(run.folder.path) for run in runs]) for name, runs in curves.items()]
    metrics = reported_metrics([run.metric for run in firsts.values()])
    traded, first = _traded(firsts.values()), next(iter(firsts.values()))
    for_mse = next((name for name, run in firsts.items() if run.for_mse), None)
    if traded and not for_mse and first.variable_rate and settings.init:
        coders.append(Learned(for_mse := "the starting model", [settings.init]))
    evaluation = evaluate(images, [*anchors, *coders], metrics, folder, Cache(None))
    results = evaluation.results
    baselines = [name for name, run in firsts.items() if run.metric.name == "mse" and len(curves) > 1]
    tables = [
        results.table(),
        *(Results([*anchors, *coders], metrics, results.points, name, results.method).table() for name in baselines),
    ]
    plot = next(iter(evaluation.figures.values()))
    if traded:
        whole = next((coder.name for coder in coders if coder.name == for_mse and len(coder.settings) > 1), None)
        weighted = [
            Weighted(name, re.sub(rf", ({'|'.join(_FOLLOWING)})=[^,]*", "", name), run.weighting, run.metric)
            for name, run in firsts.items()
            if not run.for_mse
        ]
        baseline, plot = whole or anchors[0].name, folder / "trade_off.png"
        tables = tables if any(len(coder.settings) > 1 for coder in coders) else []
        tables.append(plot_trade_off(results, weighted, baseline, for_mse or baseline, plot))
    write_text(folder / "sweep.md", "\n".join([*(markdown(*table) for table in tables), f"{results.conditions}\n"]))
    print(f"\nThe sweep, on {len(results.images)} images that were not trained on (negative is better):")
    print("\n\n".join(plain(*table) for table in tables))
    print(
        *results.footnote(),
        f"plot:   {plot}",
        f"report: {evaluation.report}",
        sep="\n",
    )
