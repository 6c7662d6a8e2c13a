"""What an evaluation found: its curves, its BD-rates and what to beware of in them."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean

from proxiqa.evaluation.bd_rate import BdRate, Curve, Summary, bd_rate, summarise
from proxiqa.evaluation.coders import Coder
from proxiqa.evaluation.points import Point
from proxiqa.evaluation.published import MeanCurve
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import conditions_of

MEAN = "mean"
_VMAF_GAIN = -5.0  # percent; a smaller gain is not worth questioning
_BORNE_OUT = 1 / 3  # the part of a VMAF gain that each of the stricter VMAFs must confirm
_VMAF_CHECKS = ("vmaf_neg", "vmaf_v1")


class Results:
    """``baseline`` names a codec or a ``published`` curve. ``averaged`` adds the mean of the metrics' BD-rates."""

    def __init__(
        self,
        coders: Sequence[Coder],
        metrics: Sequence[Metric],
        points: list[Point],
        baseline: str,
        method: str,
        published: Sequence[MeanCurve] = (),
        averaged: bool = False,
    ) -> None:
        self.coders = coders
        self.metrics = [metric.unclipped() for metric in metrics]
        self.metric_names = [metric.name for metric in metrics]
        self.columns = [*self.metric_names, *([MEAN] if averaged else [])]
        self.points = points
        self.baseline = baseline
        self.method = method
        self.published = published
        self.images = list(dict.fromkeys(point.image for point in points))
        self.curves: defaultdict[tuple[str, str], list[Point]] = defaultdict(list)
        for point in points:
            self.curves[point.codec, point.image].append(point)
        self.mean_curves = [
            mean_curve(self.curves_of(coder.name), self.metrics, coder.name, coder.description) for coder in coders
        ]
        #: A published curve holds only means, so BD-rates against it are of mean curves and not means of images'.
        self.against_published = {
            (theirs.name, ours.name, column): rate
            for theirs in published
            for ours in (*self.mean_curves, *published)
            if ours is not theirs
            for column, (rate,) in self._by_column(partial(self._of_mean_curves, theirs, ours)).items()
        }
        self.of_mean_curves = any(curve.name == baseline for curve in published)
        rivals = (*self.mean_curves, *(published if self.of_mean_curves else ()))
        self.compared = [curve.name for curve in rivals if curve.name != baseline]
        self.by_image = {
            (codec, column): rates
            for codec in (() if self.of_mean_curves else self.compared)
            for column, rates in self._by_column(partial(self._bd_rates, baseline, codec)).items()
        }
        self.summaries = {key: summarise(rates) for key, rates in self.by_image.items()} | {
            (codec, column): self._lone(rate)
            for (theirs, codec, column), rate in self.against_published.items()
            if theirs == baseline
        }
        self.anchors = [coder.name for coder in coders if coder.is_anchor]
        self.models = [coder.name for coder in coders if self.anchors and not coder.is_anchor]
        #: For each model and column, the best anchor and the BD-rate against it.
        self.against_best = {
            (model, column): best for model in self.models for column, best in self._against_best(model).items()
        }

    def curves_of(self, codec: str) -> list[list[Point]]:
        return [self.curves[codec, image] for image in self.images]

    def _by_column(self, bd_rates: Callable[[Metric], list[BdRate]]) -> dict[str, list[BdRate]]:
        found = {metric.name: bd_rates(metric) for metric in self.metrics}
        means = [
            BdRate(fmean(rate.value for rate in rates), frozenset().union(*(rate.flags for rate in rates)))
            for rates in zip(*found.values())
        ]
        return {column: found.get(column, means) for column in self.columns}

    def _of_mean_curves(self, baseline: MeanCurve, test: MeanCurve, metric: Metric) -> list[BdRate]:
        if lacking := [curve.name for curve in (baseline, test) if not curve.points(metric.name)]:
            return [BdRate(math.nan, frozenset({f"{lacking[0]} has no scores in {metric.name}"}))]
        return [bd_rate(baseline.points(metric.name), test.points(metric.name), metric, self.method)]

    def _lone(self, rate: BdRate) -> Summary:
        images = 0 if math.isnan(rate.value) else len(self.images)
        remark = "; ".join(sorted(rate.flags))
        return Summary(rate.value, math.nan, images, math.nan, math.nan, len(self.images) - images, remark)

    def _bd_rates(self, baseline: str, codec: str, metric: Metric) -> list[BdRate]:
        def scored(curve: list[Point]) -> Curve:
            return [(point.bpp, point.scores[metric.name]) for point in curve if metric.name in point.scores]

        pairs = zip(self.curves_of(baseline), self.curves_of(codec))
        return [bd_rate(scored(theirs), scored(ours), metric, self.method) for theirs, ours in pairs]

    def _against_best(self, model: str) -> dict[str, tuple[str, Summary]]:
        """The best anchor is the one that the model does worst against, so no other choice flatters it less."""
        found = {anchor: self._by_column(partial(self._bd_rates, anchor, model)) for anchor in self.anchors}
        return {
            column: max(
                ((anchor, summarise(rates[column])) for anchor, rates in found.items()),
                key=lambda item: item[1].mean if item[1].images else -math.inf,
            )
            for column in self.columns
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows = [[codec, *(cell(self.summaries[codec, name]) for name in self.columns)] for codec in self.compared]
        basis = " of mean curves" if self.of_mean_curves else ""
        return [f"BD-rate (%){basis} against {self.baseline}", *self.columns], rows

    def best_table(self) -> tuple[list[str], list[list[str]]]:
        def named(anchor: str, summary: Summary) -> str:
            return f"{cell(summary)} ({anchor})" if summary.images else cell(summary)

        rows = [[model, *(named(*self.against_best[model, name]) for name in self.columns)] for model in self.models]
        return ["BD-rate (%) against the best anchor", *self.columns], rows

    @property
    def conditions(self) -> str:
        return conditions_of(self.metrics)

    def remarks(self) -> list[list[str]]:
        """What each † in the tables stands for."""
        summaries = dict(self.summaries)
        for (model, name), (anchor, summary) in self.against_best.items():
            if anchor != self.baseline:
                summaries[f"{model} against {anchor}", name] = summary
        return [
            [*key, f"of {len(self.images)} images: {each.remark}"] for key, each in summaries.items() if each.remark
        ]

    def footnote(self) -> list[str]:
        """For a terminal."""
        note = "† points or images were left out, the curves overlap little, or a cubic strays; see the report"
        return [*([note] if self.remarks() else []), self.conditions]

    def warnings(self) -> list[str]:
        found = []
        for codec in self.compared:
            means = {name: self.summaries[codec, name].mean for name in self.metric_names}
            if not means.get("vmaf", 0) < _VMAF_GAIN:
                continue
            claim = f"{codec} saves {-means['vmaf']:.1f} % by VMAF"
            checks = {name: means[name] for name in _VMAF_CHECKS if not math.isnan(means.get(name, math.nan))}
            if weak := [
                f"{name} ({signed(mean)} %)" for name, mean in checks.items() if mean > _BORNE_OUT * means["vmaf"]
            ]:
                found.append(
                    f"{claim}, which is not borne out by {' or '.join(weak)}. "
                    "VMAF rewards sharpening and ignores colour, so look at the pictures."
                )
            elif not checks:
                found.append(f"{claim}, but neither vmaf_neg nor vmaf_v1 was measured to confirm it.")
        for name in self.metric_names:
            if unscored := {point.image for point in self.points if name not in point.scores}:
                found.append(f"{len(unscored)} of {len(self.images)} images have a size that {name} cannot score.")
        return found


def mean_curve(
    curves: Sequence[Sequence[Point]], metrics: Sequence[Metric], name: str = "", about: str = ""
) -> MeanCurve:
    """The mean over images at each setting. It is NaN for a metric that cannot score every image."""
    settings = list(zip(*curves))
    scores = {
        metric.name: [metric.mean([point.scores.get(metric.name, math.nan) for point in own]) for own in settings]
        for metric in metrics
    }
    return MeanCurve(name, about, [fmean(point.bpp for point in own) for own in settings], scores)


def signed(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:+.1f}".replace("-", "−")


def cell(summary: Summary) -> str:
    deviation = f" ± {summary.std:.1f}" if not math.isnan(summary.std) else ""
    return signed(summary.mean) + deviation + (" †" if summary.remark else "")
