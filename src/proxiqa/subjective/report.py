"""The tables, scatter plots and page of ``subjective correlate``."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from proxiqa.io.files import write_text
from proxiqa.metrics.agreement import Agreement, Logistic
from proxiqa.reports.figures import PALETTE, literal, save_figure
from proxiqa.reports.pages import data_url, software, write_page
from proxiqa.reports.tables import file_stems, latex, markdown, write_csv
from proxiqa.subjective.correlation import LEAST_STIMULI, Correlation
from proxiqa.subjective.study import Study

_NAMES = [name.upper() for name in Agreement._fields]


def _number(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.3f}"


def overall_table(found: list[Correlation]) -> tuple[list[str], list[list[str]]]:
    rows = [
        [each.metric, *map(_number, each.value), str(each.stimuli), "rising" if each.rising else "falling"]
        for each in found
        if each.by == "all"
    ]
    return ["metric", *_NAMES, "stimuli", "taken as"], rows


def _scatter(study: Study, name: str, values: np.ndarray) -> Figure:
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    usable = np.isfinite(values)
    mos = np.array([stimulus.mos for stimulus in study.stimuli])
    codecs = np.array([stimulus.codec for stimulus in study.stimuli])
    for number, codec in enumerate(dict.fromkeys(codecs)):
        chosen = usable & (codecs == codec)
        axes.scatter(
            values[chosen], mos[chosen], 12, PALETTE[number % len(PALETTE)], alpha=0.75, label=literal(str(codec))
        )
    if usable.sum() >= LEAST_STIMULI:
        span = np.linspace(values[usable].min(), values[usable].max(), 200)
        axes.plot(span, Logistic(values[usable], mos[usable])(span), color="black", linewidth=1.2)
    if 1 < len(set(codecs)) <= len(PALETTE):
        axes.legend(fontsize="small")
    axes.set(xlabel=literal(name), ylabel="the sheet's score")
    axes.grid(alpha=0.3)
    return figure


def write_results(folder: Path, study: Study, scores: dict[str, np.ndarray], found: list[Correlation]) -> Path:
    """Returns the page."""
    write_csv(
        folder / "scores.csv",
        ["distorted", "reference", "codec", "level", "mos", *scores],
        (
            [each.name, each.content, each.codec, each.level, each.mos, *values]
            for each, *values in zip(study.stimuli, *scores.values())
        ),
    )
    ends = [f"{name}_{end}" for end in ("low", "high") for name in Agreement._fields]
    write_csv(
        folder / "correlations.csv",
        ["metric", "by", "group", "stimuli", *Agreement._fields, *ends, "direction"],
        (
            [
                each.metric,
                each.by,
                each.group,
                each.stimuli,
                *each.value,
                *each.low,
                *each.high,
                "rising" if each.rising else "falling",
            ]
            for each in found
        ),
    )
    write_text(folder / "correlations.md", markdown(*overall_table(found)))
    write_text(folder / "correlations.tex", latex(*overall_table(found)))
    plots = []
    for name, stem in file_stems(scores).items():
        path = folder / "figures" / f"{stem}.png"
        save_figure(_scatter(study, name, scores[name]), path, path.with_suffix(".svg"))
        plots.append((name, data_url(path.read_bytes())))
    write_page(
        folder / "report.html",
        "correlation.html",
        title="Agreement of metrics with scores",
        sheet=study.table.path.name,
        stimuli=len(study.stimuli),
        missing=study.missing,
        names=_NAMES,
        sections={by: [each for each in found if each.by == by] for by in ("all", "codec", "level")},
        number=_number,
        plots=plots,
        settings=[list(item) for item in software("scipy", "torch").items()],
    )
    return folder / "report.html"
