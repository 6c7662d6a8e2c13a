"""The tables, scatter plots and page of ``subjective correlate``."""

import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from proxiqa.io.files import write_text
from proxiqa.metrics.agreement import Agreement, Logistic
from proxiqa.reports.figures import PALETTE, literal, save_figure
from proxiqa.reports.pages import data_url, software, write_page
from proxiqa.reports.tables import file_stems, latex, markdown, plain, write_csv
from proxiqa.subjective.correlation import LEAST_STIMULI, Correlation, correlate, opinions
from proxiqa.subjective.resampling import units_of
from proxiqa.subjective.significance import Difference, differences
from proxiqa.subjective.study import Study

_NAMES = [name.upper() for name in Agreement._fields]


def _number(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.3f}"


def _overall_table(found: list[Correlation]) -> tuple[list[str], list[list[str]]]:
    overall = [each for each in found if each.by == "all"]
    header = ["metric", *_NAMES, "stimuli", "taken as"]
    rows = [
        [each.metric, *map(_number, each.value), str(each.stimuli), "rising" if each.rising else "falling"]
        for each in overall
    ]
    if len(overall) < len(found) and all(each.by in ("all", "group") for each in found):
        ends = [f"{_number(each.low.srocc)} to {_number(each.high.srocc)}" for each in overall]
        return [*header, "SROCC, 95 %"], [[*row, end] for row, end in zip(rows, ends)]
    return header, rows


def _leads(gaps: list[Difference]) -> list[str]:
    """For each metric, those that it is significantly ahead of."""
    behind = defaultdict(list)
    for each in gaps:
        if each.significant:
            behind[each.ahead].append(each.behind)
    ranked = sorted(behind, key=lambda name: -len(behind[name]))
    return [f"{name} is ahead of {', '.join(behind[name])}" for name in ranked] or ["no difference is significant"]


def _centred(values: np.ndarray, groups: list[str], usable: np.ndarray) -> np.ndarray:
    places = np.unique(groups, return_inverse=True)[1]
    return values - (np.bincount(places, np.where(usable, values, 0)) / np.bincount(places, usable).clip(min=1))[places]


def _scatter(study: Study, name: str, values: np.ndarray) -> Figure:
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    usable = np.isfinite(values)
    mos, groups = opinions(study.stimuli), [stimulus.group for stimulus in study.stimuli]
    if any(groups):
        values, mos = (_centred(each, groups, usable) for each in (values, mos))
    codecs = np.array([stimulus.codec for stimulus in study.stimuli])
    for number, codec in enumerate(dict.fromkeys(codecs)):
        chosen = usable & (codecs == codec)
        axes.scatter(
            values[chosen], mos[chosen], 12, PALETTE[number % len(PALETTE)], alpha=0.75, label=literal(str(codec))
        )
    if usable.sum() >= LEAST_STIMULI and not any(groups):
        span = np.linspace(values[usable].min(), values[usable].max(), 200)
        axes.plot(span, Logistic(values[usable], mos[usable])(span), color="black", linewidth=1.2)
    if 1 < len(set(codecs)) <= len(PALETTE):
        axes.legend(fontsize="small")
    less = ", less its group's mean" * any(groups)
    axes.set(xlabel=literal(name) + less, ylabel=f"the sheet's score{less}")
    axes.grid(alpha=0.3)
    return figure


def _write_tables(
    folder: Path, study: Study, scores: dict[str, np.ndarray], found: list[Correlation], gaps: list[Difference]
) -> None:
    traits = ["codec", "level", *["group"] * any(each.group for each in study.stimuli), "mos"]
    write_csv(
        folder / "scores.csv",
        ["distorted", "reference", *traits, *scores],
        (
            [each.name, each.content, *(getattr(each, trait) for trait in traits), *values]
            for each, *values in zip(study.stimuli, *scores.values())
        ),
    )
    write_csv(
        folder / "differences.csv",
        [*Difference._fields, "significant"],
        ([*each, "yes" if each.significant else "no"] for each in gaps),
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
    write_text(folder / "correlations.md", markdown(*_overall_table(found)))
    write_text(folder / "correlations.tex", latex(*_overall_table(found)))


def report(folder: Path, study: Study, scores: dict[str, np.ndarray], rises: Mapping[str, bool]) -> str:
    """Correlate, and fill the folder. Returns the summary for a terminal."""
    units = units_of(study.stimuli)
    found = correlate(study.stimuli, scores, rises, units)
    overall = {each.metric: each for each in found if each.by == "all"}
    gaps = differences(
        study.stimuli, {name: scores[name] * (1 if each.rising else -1) for name, each in overall.items()}, units
    )
    _write_tables(folder, study, scores, found, gaps)
    groups, drawn = len({each.group for each in found if each.by == "group"}), f"{units.number} {units.name}"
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
        sections={by: [each for each in found if each.by == by] for by in ("all", "codec", "level", "group")},
        groups=groups,
        drawn=drawn,
        ranked=sorted(overall, key=lambda name: -np.nan_to_num(overall[name].value.srocc, nan=-2)),
        gaps={(each.ahead, each.behind): each for each in gaps},
        number=_number,
        plots=plots,
        settings=[list(item) for item in software("scipy", "torch").items()],
    )
    lines = [f"The mean within {groups} groups:"] * bool(groups) + [plain(*_overall_table(found))]
    if gaps:
        lines += [f"In SROCC, at 5 % by a bootstrap over {drawn}:", *(f"  {line}" for line in _leads(gaps))]
    return "\n".join([*lines, f"report: {folder / 'report.html'}"])
