"""What a fine-tune gained: the new model against the one that it started from, on the validation images."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from proxiqa.evaluation.cache import Cache
from proxiqa.evaluation.coders import Learned
from proxiqa.evaluation.evaluate import Evaluation, evaluate
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import available_metrics
from proxiqa.training.run_folder import RunFolder


def compare_with_start(folder: RunFolder, start: str, metric: Metric, images: Sequence[Path]) -> Evaluation:
    """By the metric that was trained for, by PSNR, and by the stricter VMAFs if that metric is one."""
    others = [*(["vmaf_neg", "vmaf_v1"] if metric.name.startswith("vmaf") else []), "psnr"]
    metrics = [metric, *(other for other in available_metrics(",".join(others)) if other.name != metric.name)]
    coders = [Learned("the starting model", [start]), Learned("this run", [str(folder.model)])]
    with TemporaryDirectory(prefix="proxiqa-") as cache:
        return evaluate(images, coders, metrics, folder.path / "evaluation", Cache(Path(cache)))
