"""What a run achieved on the validation images: against the model that it started from, or beside JPEG."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from lightning.pytorch.loggers import Logger

from proxiqa.errors import ProxiqaError, warn
from proxiqa.evaluation.anchors import load_anchor
from proxiqa.evaluation.coders import Coder, Learned
from proxiqa.evaluation.evaluate import evaluate
from proxiqa.evaluation.selection import load_coders
from proxiqa.io.cache import Cache
from proxiqa.io.images import find_images, read_picture
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import available_metrics, conditions_of, score_pixels
from proxiqa.reports.tables import plain
from proxiqa.training.callbacks.logs import log_evaluation
from proxiqa.training.config.settings import Settings
from proxiqa.training.run_folder import RunFolder

_QUALITIES = (20, 50, 80)


def reported_metrics(trained_for: Sequence[Metric]) -> list[Metric]:
    """Those that were trained for, every VMAF if one of them is a VMAF, and PSNR, which stands for MSE."""
    named = {metric.name: metric for metric in trained_for if metric.name != "mse"}
    others = [*(["vmaf", "vmaf_neg", "vmaf_v1"] if any(name.startswith("vmaf") for name in named) else []), "psnr"]
    return [*named.values(), *(other for other in available_metrics(",".join(others)) if other.name not in named)]


def images_to_test(settings: Settings) -> list[Path]:
    """Those of ``test_root``, if it is set."""
    try:
        return find_images(Path(settings.test_root).expanduser()) if settings.test_root else []
    except ProxiqaError as error:
        raise ProxiqaError(f"test_root: {error}; name another, or null for the validation images") from error


def anchors_to_test(settings: Settings) -> list[Coder]:
    if not settings.anchors:
        raise ProxiqaError("anchors is empty; name one at least, as in anchors=[jpeg,avif], or set report=false")
    try:
        return load_coders([], settings.anchors)
    except ProxiqaError as error:
        raise ProxiqaError(f"anchors: {error}") from error


def report_run(
    folder: RunFolder, start: str | None, metric: Metric, images: Sequence[Path], loggers: Sequence[Logger]
) -> None:
    """Print the BD-rates against ``start``, a model with a whole curve, or else a table beside JPEG."""
    try:
        if start is None:
            table = _beside_jpeg(folder, metric, images)
            print(
                f"On {len(images)} images that were not trained on, beside JPEG at the same rate:\n{table}", flush=True
            )
            return
        coders = [Learned("the starting model", [start]), Learned("this run", [str(folder.model)])]
        with TemporaryDirectory(prefix="proxiqa-") as cache:
            evaluation = evaluate(
                images, coders, reported_metrics([metric]), folder.path / "evaluation", Cache(Path(cache))
            )
        log_evaluation(loggers, evaluation)
        print(f"On {len(evaluation.results.images)} images that were not trained on (negative is better):")
        print(evaluation.summary(), flush=True)
    except ProxiqaError as error:  # the model is safe, so the run has not failed
        warn(f"there is no comparison on the validation images: {error}")


def _beside_jpeg(folder: RunFolder, metric: Metric, images: Sequence[Path]) -> str:
    """A table of mean rates and scores. Each JPEG is the smallest that is no smaller than the model's file."""
    model, jpeg, metrics = Learned("this run", [str(folder.model)]), load_anchor("jpeg"), reported_metrics([metric])
    found = defaultdict(list)
    for rgb in (read_picture(path, quiet=True).rgb for path in images):
        height, width = rgb.shape[:2]
        fitting = [each for each in metrics if each.can_score(width, height)]
        for setting in _QUALITIES if model.setting_range else model.settings:
            ours, label = model.encode(rgb, setting), f"quality {setting}" if model.setting_range else model.name
            quality = 1 + bisect_left(range(1, 100), len(ours), key=lambda each: len(jpeg.encode(rgb, each)))
            decoded = (
                model.decode(ours, setting, width, height),
                jpeg.decode(theirs := jpeg.encode(rgb, quality), quality, width, height),
            )
            scores = score_pixels(fitting, np.stack([rgb, rgb]), np.stack(decoded))
            for side, (name, file) in enumerate(((label, ours), ("JPEG", theirs))):
                own = [scores[each.name][side] if each in fitting else math.nan for each in metrics]
                found[setting, name].append([8 * len(file) / (width * height), *own])
    means = {key: np.ma.masked_invalid(rows).mean(axis=0).filled(math.nan) for key, rows in found.items()}
    rows = [[name, *("-" if math.isnan(mean) else f"{mean:#.4g}" for mean in row)] for (_, name), row in means.items()]
    return f"{plain(['', 'bpp', *(each.name for each in metrics)], rows)}\n{conditions_of(metrics)}"
