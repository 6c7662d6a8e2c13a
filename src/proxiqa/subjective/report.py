"""The tables, scatter plots and page of ``subjective correlate``."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from proxiqa.io.files import write_text
from proxiqa.metrics.agreement import Agreement, fit_logistic
from proxiqa.reports.figures import PALETTE, literal, save_figure
from proxiqa.reports.folders import results_folder
from proxiqa.reports.pages import data_url, software, write_page
from proxiqa.reports.tables import file_stems, latex, markdown, paragraph, plain, write_csv
from proxiqa.subjective.correlation import LEAST_STIMULI, Correlation, correlate, opinions
from proxiqa.subjective.resampling import units_of
from proxiqa.subjective.significance import Difference, differences
from proxiqa.subjective.study import Study


def _number(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.3f}"


def _overall_table(overall: list[Correlation], grouped: bool) -> tuple[list[str], list[list[str]]]:
    header = ["metric", *map(str.upper, Agreement._fields), "stimuli", "taken as"]
    rows = [[each.metric, *map(_number, each.value), str(each.stimuli), each.direction] for each in overall]
    if grouped:
        ends = [f"{_number(each.low.srocc)} to {_number(each.high.srocc)}" for each in overall]
        return [*header, "SROCC, 95 %"], [[*row, end] for row, end in zip(rows, ends)]
    return header, rows


def _direction(overall: list[Correlation], higher_is_better: Mapping[str, bool], lower_is_better: bool | None) -> str:
    """Which way the sheet's scores run: as it is known, or as the metrics with a known direction suggest."""
    if lower_is_better is not None:
        return f"{'Lower' if lower_is_better else 'Higher'} is better in the sheet's scores."
    known = [each for each in overall if each.metric in higher_is_better and not math.isnan(each.value.srocc)]
    higher = sum(each.rising == higher_is_better[each.metric] for each in known)
    lower = len(known) - higher
    if higher == lower:
        return "It is not known whether higher or lower is better in the sheet's scores."
    judges = f"{max(higher, lower)} of {len(known)} metrics"
    return f"{'Lower' if lower > higher else 'Higher'} is better in the sheet's scores, judging by {judges}."


def _winner(ranked: list[Correlation], gaps: list[Difference]) -> str:
    if len(ranked) < 2 or math.isnan(best := ranked[0].value.srocc):
        return ""
    winners = [each.metric for each in ranked if math.isclose(each.value.srocc, best)]
    beaten = {gap.behind for gap in gaps if gap.ahead == winners[0] and gap.significant}
    close = [each.metric for each in ranked if each.metric not in {*winners, *beaten}]
    caveat = f" The lead over {', '.join(close)} is not significant." if close else ""
    return f"Best in SROCC: {' and '.join(winners)}, at {_number(best)}.{caveat}"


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
        axes.plot(span, fit_logistic(values[usable], mos[usable])(span), color="black", linewidth=1.2)
    if 1 < len(set(codecs)) <= len(PALETTE):
        axes.legend(fontsize="small")
    less = ", less its group's mean" if any(groups) else ""
    axes.set(xlabel=literal(name) + less, ylabel=f"the sheet's score{less}")
    axes.grid(alpha=0.3)
    return figure


def _write_tables(
    folder: Path, study: Study, scores: dict[str, np.ndarray], found: list[Correlation], gaps: list[Difference]
) -> None:
    traits = ["codec", "level", "group", "mos"] if study.stimuli[0].group else ["codec", "level", "mos"]
    stimuli = ([each.name, each.content, *(getattr(each, trait) for trait in traits)] for each in study.stimuli)
    rows = ([*stimulus, *values] for stimulus, *values in zip(stimuli, *scores.values()))
    write_csv(folder / "scores.csv", ["distorted", "reference", *traits, *scores], rows)
    rows = ([*each, "yes" if each.significant else "no"] for each in gaps)
    write_csv(folder / "differences.csv", [*Difference._fields, "significant"], rows)
    figures = [name + end for end in ("", "_low", "_high") for name in Agreement._fields]
    rows = (
        [one.metric, one.by, one.group, one.stimuli, *one.value, *one.low, *one.high, one.direction] for one in found
    )
    write_csv(folder / "correlations.csv", ["metric", "by", "group", "stimuli", *figures, "direction"], rows)


def report(
    folder: Path,
    study: Study,
    scores: dict[str, np.ndarray],
    higher_is_better: Mapping[str, bool],
    lower_is_better: bool | None,
    warnings: Sequence[str],
    conditions: str = "",
) -> str:
    """Correlate, and fill the folder. Returns the summary for a terminal.

    ``higher_is_better`` has the metrics whose direction is known, and ``lower_is_better`` is the sheet's direction.
    ``conditions`` says how the metrics were run.
    """
    units = units_of(study.stimuli)
    rises = {
        name: higher != lower_is_better for name, higher in higher_is_better.items() if lower_is_better is not None
    }
    found = correlate(study.stimuli, scores, rises, units)
    parts: dict[str, dict[str, list[Correlation]]] = defaultdict(dict)
    for each in found:
        parts[each.by].setdefault(each.group, []).append(each)
    overall, groups = parts["all"]["all"], len(parts.get("group", ()))
    table = _overall_table(overall, bool(groups))
    rising = {each.metric: scores[each.metric] * (1 if each.rising else -1) for each in overall}
    gaps = differences(study.stimuli, rising, units)
    for rows in (rows for section in parts.values() for rows in section.values()):
        rows.sort(key=lambda each: np.nan_to_num(-each.value.srocc, nan=np.inf))
    direction, winner = _direction(overall, higher_is_better, lower_is_better), _winner(overall, gaps)
    with results_folder(folder) as draft:
        _write_tables(draft, study, scores, found, gaps)
        write_text(draft / "correlations.md", markdown(*table) + (f"\n{paragraph(conditions)}" if conditions else ""))
        write_text(draft / "correlations.tex", latex(*table, note=conditions))
        plots = {name: draft / "figures" / f"{stem}.png" for name, stem in file_stems(scores).items()}
        for name, path in plots.items():
            save_figure(_scatter(study, name, scores[name]), path, path.with_suffix(".svg"))
        write_page(
            draft / "report.html",
            "correlation.html",
            study=study,
            warnings=warnings,
            direction=direction,
            conditions=conditions,
            winner=winner,
            parts=parts,
            units=units,
            gaps={(each.ahead, each.behind): each for each in gaps},
            number=_number,
            plots={name: data_url(path.read_bytes()) for name, path in plots.items()},
            software=software("scipy", "torch"),
        )
    lines = [f"The mean within {groups} groups:" if groups else "", plain(*table), direction, winner, conditions]
    if gaps:
        lines.append(f"In SROCC, at 5 % by a bootstrap over {units.number} {units.name}:")
        lines += [f"  {line}" for line in _leads(gaps)]
    return "\n".join([*filter(None, lines), f"report: {folder / 'report.html'}"])
