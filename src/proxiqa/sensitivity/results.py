"""Table II of Pastor, Krasula, Zhu, Li and Le Callet (2023): how well each method follows the held-out curves."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from proxiqa.io.files import write_text
from proxiqa.io.images import to_pixels
from proxiqa.metrics.base import Metric
from proxiqa.metrics.block_weights import RULES
from proxiqa.metrics.frames import Frames
from proxiqa.metrics.vmaf_features import fit_vmaf, vmaf_features
from proxiqa.reports.tables import plain, write_csv
from proxiqa.sensitivity.backbones import Backbone
from proxiqa.sensitivity.curves import Tube
from proxiqa.sensitivity.fitting import Choice, Experiment
from proxiqa.sensitivity.predictor import KINDS, save_predictor
from proxiqa.sensitivity.responses import measure, reference_features, responses

RETRAINED = "vmaf_retrained"
MODELS = {**{kind: f"{kind}.safetensors" for kind in KINDS}, RETRAINED: f"{RETRAINED}.json"}
OWN_ROWS = {"mse", *RULES, *MODELS}
TABLES = ("results.csv", "scores.csv", "split.csv")


class Method(NamedTuple):
    name: str
    family: str
    #: One for each point of ``Experiment.scored``.
    scores: np.ndarray
    higher_is_better: bool = False
    #: The cross-validated SRCC and the ``Choice``, of a searched model.
    search: tuple = (None,) * (1 + len(Choice._fields))
    #: Writes a model to a file.
    save: Callable[[Path], None] | None = None


def classical(experiment: Experiment) -> Iterator[Method]:
    """Plain MSE and the classical weights, in decibels as they are used."""
    errors = 10 * np.log10(experiment.points(experiment.scored).errors + 1e-3)
    return (Method(name, "classical", column) for name, column in zip(("mse", *RULES), errors.T))


def predictors(experiment: Experiment, backbones: Sequence[Backbone], labels: str) -> Iterator[Method]:
    by_name = {backbone.name: backbone for backbone in backbones}
    features = {name: reference_features(experiment.tubes, backbone) for name, backbone in by_name.items()}
    for kind in KINDS:
        fitted = experiment.search(kind, features)
        facts = {"labels": labels, "tubes": len(experiment.training), **fitted.choice._asdict()}
        save = partial(
            save_predictor, predictor=fitted.predictor, backbone=by_name[fitted.choice.backbone], fitting=facts
        )
        scores = experiment.predict(fitted.predictor, features[fitted.choice.backbone], experiment.scored)
        yield Method(kind, "predictor", scores, search=(fitted.validation_srcc, *fitted.choice), save=save)


def _frame_features(reference: Tensor, distorted: Tensor) -> Tensor:
    """VMAF's, as N×T×6."""
    clip = reference.shape[1] if reference.ndim == 5 else 0
    frames = (Frames(to_pixels(each.flatten(0, -4)), clip=clip) for each in (reference, distorted))
    return torch.from_numpy(vmaf_features(*frames)).unflatten(0, (len(reference), -1))


def _retrained_vmaf(experiment: Experiment, tubes: Sequence[Tube]) -> Method:
    """As VMAF itself, it is fitted to a clip's mean features and scores each frame. It gives minus the difference."""
    points = experiment.points(experiment.training)
    features = measure(tubes[: len(experiment.training)], lambda *pair: _frame_features(*pair).mean(dim=1), "features")
    model = fit_vmaf(features, -points.scores, experiment.groups[points.tubes])

    def score(reference: Tensor, distorted: Tensor) -> Tensor:
        return torch.tensor([model(frames).mean() for frames in _frame_features(reference, distorted).numpy()])

    save = partial(write_text, text=json.dumps(model.model()))
    return Method(RETRAINED, "full-reference", measure(tubes, score, RETRAINED), higher_is_better=True, save=save)


def full_reference(experiment: Experiment, metrics: Sequence[Metric]) -> Iterator[Method]:
    """Each metric and, after VMAF, its features under a new SVR of the training part."""
    scored = (experiment.tubes[number] for number in experiment.scored)
    tubes = [replace(tube, errors={level: tube.errors[level] for level in tube.scores}) for tube in scored]
    for metric in metrics:
        yield Method(metric.name, "full-reference", responses(tubes, metric), metric.higher_is_better)
        if metric.name == "vmaf":
            yield _retrained_vmaf(experiment, tubes)


def write_results(experiment: Experiment, methods: Sequence[Method], labels: str, folder: Path) -> str:
    """The ``TABLES`` and the ``MODELS``. Returns the results as text."""
    for method in methods:
        if method.save:
            method.save(folder / MODELS[method.name])
    results, scores, split = (folder / name for name in TABLES)
    figures = [experiment.judge(-each.scores if each.higher_is_better else each.scores) for each in methods]
    header = ["method", "plcc", "srcc", "krcc", "rmse", "labels", "validation_srcc", *Choice._fields, "family"]
    rows = [[each.name, *own, labels, *each.search, each.family] for each, own in zip(methods, figures)]
    write_csv(results, header, rows)

    tubes, parts = experiment.tubes, np.where(experiment.held_out, "test", "training")
    write_csv(split, ["content", "source", "part"], ([each.content, each.source, at] for each, at in zip(tubes, parts)))
    points = ([tubes[at].content, parts[at], *point] for at in experiment.scored for point in tubes[at].scores.items())
    columns = np.column_stack([each.scores for each in methods])
    names = ["content", "part", "level", "scale", *(each.name for each in methods)]
    write_csv(scores, names, ([*point, *values] for point, values in zip(points, columns)))
    return plain([*header[:5], "family"], [[row[0], *(f"{value:.3f}" for value in row[1:5]), row[-1]] for row in rows])
