"""Mean curves in the JSON format of CompressAI's ``results/`` folder."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.io.files import write_text

# Their ms-ssim-rgb is another metric than our msssim, which is of luma, so it is not mapped.
_THEIR_NAMES = {"psnr": "psnr-rgb"}


@dataclass(frozen=True)
class MeanCurve:
    name: str
    description: str
    bpp: list[float]
    #: A score for each rate, by metric; NaN where there is none.
    scores: dict[str, list[float]]

    def points(self, metric: str) -> list[tuple[float, float]]:
        return sorted(
            (rate, score) for rate, score in zip(self.bpp, self.scores.get(metric, ())) if not math.isnan(score)
        )


def read_curve(argument: str, metrics: list[str]) -> MeanCurve:
    """``FILE`` or ``NAME=FILE``."""
    name, _, file = ("", "", argument) if Path(argument).exists() or "=" not in argument else argument.partition("=")
    try:
        content = json.loads(Path(file).read_bytes())
        results = content["results"]
        bpp = [float(rate) for rate in results["bpp"]]
        columns = {metric: results.get(_THEIR_NAMES.get(metric), results.get(metric)) for metric in metrics}
        scores = {
            metric: [math.nan if score is None else float(score) for score in column]
            for metric, column in columns.items()
            if column is not None
        }
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ProxiqaError(
            f"{file} is not a curve in CompressAI's format, with results.bpp ({first_line(error)})"
        ) from error
    if not scores:
        raise ProxiqaError(f"{file} holds none of the metrics {', '.join(metrics)} (its psnr-rgb is our psnr)")
    if not all(0 < rate < math.inf for rate in bpp) or any(len(column) != len(bpp) for column in scores.values()):
        raise ProxiqaError(f"{file} must hold positive rates, and one score for each")
    return MeanCurve(name or str(content.get("name") or Path(file).stem), f"overlaid from {file}", bpp, scores)


def write_curve(path: Path, curve: MeanCurve, **more: list[float]) -> None:
    scores = {
        _THEIR_NAMES.get(metric, metric): [score if math.isfinite(score) else None for score in column]
        for metric, column in curve.scores.items()
    }
    content = {"name": curve.name, "description": curve.description, "results": {"bpp": curve.bpp, **scores, **more}}
    write_text(path, json.dumps(content, indent=2) + "\n")
