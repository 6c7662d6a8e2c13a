"""Choosing metrics by name or by YAML file, and scoring with several at once."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from proxiqa.errors import ProxiqaError, TooSmallError, UnavailableError, warn
from proxiqa.io.comparison import comparable
from proxiqa.io.images import Picture
from proxiqa.metrics.base import Metric
from proxiqa.metrics.foreign import foreign_metric
from proxiqa.metrics.forms import check_same_size
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.learned import load_fitted
from proxiqa.metrics.libvmaf import LibvmafMetric, run_libvmaf
from proxiqa.metrics.planar import Colour
from proxiqa.metrics.vmaf import VmafFile
from proxiqa.runtime.plugins import build, locate, read_settings

#: What :func:`load_metric` takes.
MetricLike = str | os.PathLike[str] | Metric | Callable[..., Any]


def built_in_metrics() -> dict[str, Traversable]:
    """The YAML file of each. ``metric=file`` is not one, but the way in which training reaches :func:`load_metric`."""
    found = (files("proxiqa.conf") / "metric").iterdir()
    return {entry.name.removesuffix(".yaml"): entry for entry in found if entry.name != "file.yaml"}


def load_metric(name: MetricLike) -> Metric:
    """A metric by its name, or from a YAML file, a model of libvmaf, a file of ``subjective fit`` or a function.

    The function takes two batches of tensors, and may be a torchmetrics metric or a module of piq or pyiqa.
    """
    if isinstance(name, Metric):
        return name
    if callable(name):
        return foreign_metric(name)
    if not isinstance(name, str | os.PathLike):
        raise ProxiqaError(f"a metric is a name, a file or a function, not {type(name).__name__}")
    name = os.fspath(name)
    if name.lower().endswith(".json"):
        return VmafFile(name)
    if name.lower().endswith(".safetensors"):
        return load_fitted(Path(name))
    known = built_in_metrics()
    if name not in known and not name.lower().endswith((".yaml", ".yml")):
        raise ProxiqaError(
            f"unknown metric {name!r}; choose from {', '.join(sorted(known))}, "
            "or give a .yaml, .json or .safetensors file"
        )
    settings = read_settings(known.get(name, Path(name)), f"the metric {name}")
    if "_target_" not in settings:
        raise ProxiqaError(f"{name} must name the metric's class in `_target_`")
    metric = build(locate(str(settings.pop("_target_"))), settings, name)
    if not isinstance(metric, Metric):
        raise ProxiqaError(f"`_target_` in {name} is not a proxiqa.Metric; wrap a function in proxiqa.CallableMetric")
    return metric


def load_metrics(names: str | Iterable[str | os.PathLike[str]], colour: Colour = None) -> list[Metric]:
    """Several metrics; as text, their names are separated by commas."""
    if isinstance(names, str):
        names = dict.fromkeys(name.strip() for name in names.split(","))
    metrics = [load_metric(name).in_colour(**colour or {}) for name in names]
    taken = ["reference", "distorted", "codec", "setting", "image", "bytes", "bpp"]  # other columns of the results
    for metric in metrics:
        if metric.name in taken:
            raise ProxiqaError(f"the name {metric.name!r} is taken; give that metric another `name`")
        taken.append(metric.name)
    return metrics


def available_metrics(names: str, colour: Colour = None) -> list[Metric]:
    """Those of a list of defaults that this machine can compute, with a warning for each other."""
    metrics = []
    for metric in load_metrics(names, colour):
        try:
            metric.check_available()
            metrics.append(metric)
        except UnavailableError as error:
            warn(f"{metric.name} is left out: {error}")
    return metrics


def conditions_of(metrics: Sequence[Metric]) -> str:
    """A sentence for a report, with the metrics that are run alike side by side."""
    alike = defaultdict(list)
    for metric in metrics:
        alike[metric.conditions].append(metric.name)
    return "Conventions: " + "; ".join(f"{', '.join(names)} in {text}" for text, names in alike.items()) + "."


def fitting_metrics(metrics: Sequence[Metric], width: int, height: int, subject: object) -> list[Metric]:
    """Those that can score a picture of this size, with a warning for each other."""
    fitting = []
    for metric in metrics:
        try:
            metric.check_size(width, height)
            fitting.append(metric)
        except ProxiqaError as error:
            warn(f"{subject}: {metric.name} is left out: {error}")
    return fitting


def insist_on(metrics: Sequence[Metric], width: int, height: int, subject: object) -> None:
    """Refuse a picture of a set that one of the metrics cannot score, unless it is only a small one."""
    for metric in metrics:
        try:
            metric.check_size(width, height)
        except TooSmallError:
            continue
        except ProxiqaError as error:
            raise ProxiqaError(f"{subject}: {error}; leave out the image or the metric") from error


def score_pixels(
    metrics: Sequence[Metric],
    reference: np.ndarray | Frames,
    distorted: np.ndarray | Frames,
    gaps: bool = False,
    device: str = "cpu",
) -> dict[str, list[float]]:
    """Every metric's scores for two N×H×W×3 uint8 batches. Those from libvmaf share one process and its features.

    A NaN is an error unless ``gaps`` are allowed. The metrics that can run on ``device`` do.
    """
    reference, distorted = (each if isinstance(each, Frames) else Frames(each) for each in (reference, distorted))
    check_same_size(reference.rgb.shape[:3], distorted.rgb.shape[:3])
    for metric in metrics:
        metric.check_size(reference.rgb.shape[2], reference.rgb.shape[1])
    shared = [metric for metric in metrics if isinstance(metric, LibvmafMetric)]
    scores: dict[Metric, Tensor] = dict(zip(shared, run_libvmaf(shared, reference, distorted)))
    for metric in metrics:
        if metric not in scores:  # one frame or clip at a time, which bounds the memory
            both = (replace(each, device=device if metric.on_device else "cpu") for each in (reference, distorted))
            scores[metric] = torch.cat([metric.label_frames(*pair) for pair in zip(*both)])
    return {metric.name: (scores[metric] if gaps else metric.refuse_nan(scores[metric])).tolist() for metric in metrics}


def score_pictures(metric: Metric, reference: Picture, distorted: Picture, device: str = "cpu") -> float:
    return metric.worst_of(score_pixels([metric], *comparable(reference, distorted), device=device)[metric.name])
