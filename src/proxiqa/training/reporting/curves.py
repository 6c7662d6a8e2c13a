"""Which runs of a sweep make one rate-distortion curve, and what each curve is called."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from proxiqa.coding.model_file import build_codec, read_info
from proxiqa.coding.shipped import sweep_runs
from proxiqa.errors import ProxiqaError
from proxiqa.metrics.base import Metric
from proxiqa.training.config.parts import make
from proxiqa.training.config.resuming import FREE, within
from proxiqa.training.config.settings import Settings
from proxiqa.training.run_folder import RunFolder

_MAX_CURVES = 24  # more are a search for settings, and not a comparison
_WEIGHTINGS = ("psnr_budget", "alpha", "share")
_FOLLOWING = (*_WEIGHTINGS, "optimizer.lr")  # which is lower for the weighting that the start had


class Run(NamedTuple):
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


def traded(runs: Iterable[Run]) -> bool:
    """Whether some of them differ only in their metric's weight."""
    weightings = {(run.family, run.weighting) for run in runs if run.metric.name != "mse"}
    return len(weightings) > len({family for family, _ in weightings})


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def finished_runs(folder: Path) -> Iterator[Run]:
    for run in map(RunFolder, sweep_runs(folder)):
        values = run.read_config()
        if run.model.exists() and values.get("report"):
            settings, codec = Settings.read(values), build_codec(read_info(run.model).spec)
            name = codec.arguments.get("name", codec.architecture)
            metric = make("metric", settings.metric, Metric)  # type: ignore[type-abstract]
            yield Run(run, settings, metric, name, bool(codec.lmbda_range))


def named_curves(runs: list[Run]) -> dict[str, list[Run]]:
    """By their names, which say what sets each apart."""
    by_shape: dict[str, dict[float, Run]] = defaultdict(dict)
    for run in runs:
        by_shape[repr(sorted(run.shape().items()))].setdefault(0 if run.variable_rate else run.settings.lmbda or 0, run)
    several_metrics = len({run.metric.name for run in runs}) > 1
    curves = [[points[lmbda] for lmbda in sorted(points)] for points in by_shape.values()]
    if not (traded(runs) or len({run.settings.steps for run in runs if run.variable_rate}) > 1):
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


def without_weighting(name: str) -> str:
    return re.sub(rf", ({'|'.join(_FOLLOWING)})=[^,]*", "", name)


def without_steps(name: str) -> str:
    return re.sub(r", steps=\d+", "", name)
