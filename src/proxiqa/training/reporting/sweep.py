"""The end of a sweep: its runs as rate-distortion curves, against the anchors and against the curves for MSE."""

from collections import defaultdict
from pathlib import Path

from proxiqa.data.module import ImageData
from proxiqa.errors import ProxiqaError, warn
from proxiqa.evaluation.coders import Learned
from proxiqa.evaluation.evaluate import evaluate
from proxiqa.evaluation.results import Results
from proxiqa.io.cache import Cache
from proxiqa.io.files import write_text
from proxiqa.reports.tables import markdown, plain
from proxiqa.training.config.job import outside_rank
from proxiqa.training.config.parts import make
from proxiqa.training.reporting.comparison import anchors_to_test, images_to_test, reported_metrics
from proxiqa.training.reporting.costs import plot_steps, plot_times
from proxiqa.training.reporting.curves import Run, finished_runs, named_curves, traded, without_steps, without_weighting
from proxiqa.training.reporting.trade_off import Weighted, plot_trade_off


def report_sweep(folder: Path) -> None:
    """If ``lmbda`` or the metric's weight was swept, or for a variable-rate codec ``metric`` or ``steps``."""
    try:
        if not outside_rank() and (curves := named_curves(list(finished_runs(folder)))):
            _report(folder / "evaluation", curves)
    except ProxiqaError as error:  # the models are safe, so the sweep has not failed
        warn(f"the sweep has no report: {error}")


def _report(folder: Path, curves: dict[str, list[Run]]) -> None:
    firsts = {name: runs[0] for name, runs in curves.items()}
    settings = (first := next(iter(firsts.values()))).settings
    images = images_to_test(settings) or make("data", settings.data, ImageData).validation_files
    if not images:
        raise ProxiqaError("it has no validation images")
    coders = anchors_to_test(settings)
    coders += [Learned(name, [str(run.folder.path) for run in runs]) for name, runs in curves.items()]
    for_mse = next((name for name, run in firsts.items() if run.for_mse), None)
    if traded(firsts.values()) and not for_mse and first.variable_rate and settings.init:
        coders.append(Learned(for_mse := "the starting model", [settings.init]))
    metrics = reported_metrics([run.metric for run in firsts.values()])
    evaluation = evaluate(images, coders, metrics, folder, Cache(None))
    results = evaluation.results
    baselines = [name for name, run in firsts.items() if run.metric.name == "mse" and len(curves) > 1]
    against = [results, *(Results(coders, metrics, results.points, name, results.method) for name in baselines)]
    has_curves = first.variable_rate or any(len(runs) > 1 for runs in curves.values())
    tables = [each.table() for each in against if has_curves]
    plots = [next(iter(evaluation.figures.values())), folder / "times.png"]
    plot_times(results, plots[-1])
    if families := _by_steps(firsts):
        plots.append(folder / "steps.png")
        plot_steps(against[bool(baselines)], families, plots[-1])
    if traded(firsts.values()):
        plots.append(folder / "trade_off.png")
        tables.append(_trade_off(results, firsts, for_mse, plots[-1]))
    write_text(folder / "sweep.md", "\n".join([*(markdown(*table) for table in tables), f"{results.conditions}\n"]))
    print(f"\nThe sweep, on {len(results.images)} images that were not trained on (a negative BD-rate is better):")
    print("\n\n".join(plain(*table) for table in tables))
    print(*results.footnote(), *(f"plot:   {plot}" for plot in plots), f"report: {evaluation.report}", sep="\n")


def _by_steps(firsts: dict[str, Run]) -> dict[tuple[str, str], dict[int, str]]:
    """The curves that differ only in their steps, with the metric that they are judged in."""
    families: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for name, run in firsts.items():
        metric = "psnr" if run.metric.name == "mse" else run.metric.name
        families[without_steps(name), metric][run.settings.steps] = name
    return {family: curves for family, curves in families.items() if len(curves) > 1}


def _trade_off(
    results: Results, firsts: dict[str, Run], for_mse: str | None, path: Path
) -> tuple[list[str], list[list[str]]]:
    """Each curve is against its own codec for MSE, or else against ``for_mse``."""
    own = {run.codec: name for name, run in reversed(firsts.items()) if run.for_mse}
    curves = {coder.name for coder in results.coders if len(coder.settings) > 1}
    weighted = []
    for name, run in firsts.items():
        if not run.for_mse:
            origin = own.get(run.codec) or for_mse or results.baseline
            baseline = origin if origin in curves else results.baseline
            weighted.append(Weighted(name, without_weighting(name), run.weighting, run.metric, origin, baseline))
    return plot_trade_off(results, weighted, path)
