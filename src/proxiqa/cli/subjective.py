"""Collect people's scores, scale them, and check or fit metrics against them."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from proxiqa.cli.common import (
    add_bit_depth_argument,
    add_codec_arguments,
    add_colour_arguments,
    add_encoding_argument,
    add_subcommand,
    chosen_colour,
    output_file,
    positive,
    positive_number,
    rates,
)
from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.files import check_outputs, write_text
from proxiqa.metrics.fitted.recipes import NETWORKS
from proxiqa.reports.tables import Rows, write_csv

if TYPE_CHECKING:
    from proxiqa.subjective.columns import Layout

_DEFAULT_METRICS = "psnr,ssim,msssim,vif,nlpd,vmaf,vmaf_neg,vmaf_v1,ssimulacra2"
_REPORT_TABLES = ("scores.csv", "correlations.csv", "differences.csv")
_RESULTS = (b"stimulus,mos,std,", b"stimulus,dmos,std,", b"stimulus,score,ci_low,", b"content,level,scale,")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _sides(text: str) -> list[str]:
    if len(sides := _names(text)) not in (2, 3) or len(set(sides)) < len(sides):
        raise argparse.ArgumentTypeError(f"{text!r} is not two or three different choices, as in 0,1")
    return sides


def _add_layout_arguments(parser: argparse.ArgumentParser, roles: str, score_role: str = "") -> Any:
    group = parser.add_argument_group("the sheet's layout, where it is not the usual one")
    for role in roles.split():
        dest = f"{score_role if role == 'score' else role}_column"
        group.add_argument(f"--{role}-column", dest=dest, metavar="NAME")
    group.add_argument("--header", type=_names, default=(), metavar="a,b", help="names for a sheet without a header")
    group.add_argument("--gap", metavar="MARKER", help="what stands for a missing answer, such as --gap=-1; or none")
    add_encoding_argument(parser)
    return group


def _layout(options: argparse.Namespace, **more: Any) -> "Layout":
    from proxiqa.subjective.columns import Layout

    given = vars(options).items()
    columns = {name.removesuffix("_column"): value for name, value in given if name.endswith("_column") and value}
    return Layout(options.encoding, columns, options.gap, options.header, **more)


def _write_result(path: Path, header: list[str], rows: Rows) -> None:
    """Replace an earlier result but no other table: `--out ratings-*.csv` would make an observer's file the output."""
    old = path.read_bytes().strip() if path.is_file() else b""
    if len(old.splitlines()) > 1 and not old.startswith(_RESULTS):
        raise ProxiqaError(f"{path} holds something other than an earlier result; choose another --out")
    write_csv(path, header, rows)


def _add_study_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sheet", metavar="SHEET", type=Path, help="CSV or xlsx with distorted, reference and mos")
    parser.add_argument("--images", type=Path, metavar="DIR", help="where the images are (default: beside the sheet)")
    parser.add_argument("--references", type=Path, metavar="DIR", help="likewise (default: with the images)")
    add_bit_depth_argument(parser)
    parser.add_argument("--skip-missing", action="store_true", help="list missing images and go on without their rows")
    direction = _add_layout_arguments(
        parser, "stimulus reference score codec level", "mos"
    ).add_mutually_exclusive_group()
    direction.add_argument("--lower-is-better", action="store_true", default=None, help="default: as the data run")
    direction.add_argument("--higher-is-better", action="store_false", default=None, dest="lower_is_better")


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    command = add_subcommand(commands, stimuli)
    command.add_argument("folder", metavar="FOLDER", type=Path, help="the reference images")
    add_codec_arguments(command)
    add_bit_depth_argument(command)
    command.add_argument("--bpp", type=rates, default="0.1,0.2,0.3,0.4", metavar="a,b", help="default: %(default)s")
    command.add_argument("--out", required=True, type=Path, metavar="DIR", help="a new folder for the study")
    command.add_argument("--across-rates", action="store_true", help="in compare.html, also pair different rates")

    command = add_subcommand(commands, mos)
    command.add_argument("ratings", metavar="RATINGS", type=Path, nargs="+", help="CSV or xlsx files, long or wide")
    command.add_argument("--out", required=True, type=output_file("mos.csv"), metavar="CSV")
    command.add_argument("--no-screening", action="store_true", help="keep every observer")
    _add_layout_arguments(command, "observer stimulus reference score codec level", "rating").add_argument(
        "--ratings", dest="columns", type=_names, default=(), metavar="a,b*", help="a wide sheet's columns of ratings"
    )
    direction = command.add_mutually_exclusive_group()
    direction.add_argument("--lower-is-better", action="store_true", help="call the means dmos, not mos")
    direction.add_argument("--higher-is-better", action="store_false", dest="lower_is_better", help="the default")

    command = add_subcommand(commands, pairs)
    command.add_argument("answers", metavar="ANSWERS", type=Path, nargs="+", help="CSV or xlsx files of comparisons")
    command.add_argument("--out", required=True, type=output_file("scale.csv"), metavar="CSV")
    group = _add_layout_arguments(command, "left right choice winner loser observer reference group")
    group.add_argument(
        "--sides", type=_sides, default=(), metavar="LEFT,RIGHT[,TIE]", help="how a choice is written, such as 0,1"
    )
    group.add_argument("--choice-is", choices=("better", "worse"), help="which one a choice names (default: better)")

    command = add_subcommand(commands, correlate)
    _add_study_arguments(command)
    command.add_argument(
        "--metric", metavar="a,b", help=f"to compute (default, if the sheet has no scores: {_DEFAULT_METRICS})"
    )
    add_colour_arguments(command)
    command.add_argument(
        "--column", type=_names, metavar="a,b", help="the sheet's scores (default without --metric: all)"
    )
    command.add_argument(
        "--group", dest="group_column", metavar="COLUMN", help="correlate within its groups, as pairwise tests need"
    )
    command.add_argument("--out", required=True, type=Path, metavar="DIR")

    command = add_subcommand(commands, fit)
    _add_study_arguments(command)
    command.add_argument("--network", choices=NETWORKS, default="deepqa", help="default: %(default)s")
    command.add_argument("--out", required=True, type=Path, metavar="DIR", help="for the metric and its report")
    command.add_argument("--name", help="in results (default: the network's, with _fitted if a metric has that name)")
    command.add_argument("--folds", type=positive, default=4, help="of the cross-validation (default: %(default)s)")
    group = command.add_argument_group("for deepqa, diqam, radn, pieapp and biecon (default: the network's own)")
    for name, meaning in (
        ("steps", "for each fold and for the final network"),
        ("batch-size", "crops a step"),
        ("crop", "the side of a training crop, if the images allow"),
        ("width", "channels of the first layer; the default is the paper's"),
    ):
        group.add_argument(f"--{name}", type=positive, help=meaning)
    group.add_argument("--lr", type=positive_number, help="the learning rate")
    group.add_argument("--bf16", action="store_true", help="train in bfloat16, which is faster where it is native")
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--device", default="cpu")

    command = add_subcommand(commands, mlds)
    command.add_argument(
        "judgements", metavar="JUDGEMENTS", nargs="+", type=Path, help="sheets of quadruplets, or folders"
    )
    command.add_argument("--out", required=True, type=output_file("scale.csv"), metavar="CSV")
    command.add_argument("--resamples", type=positive, default=500, help="of the bootstrap (default: %(default)s)")
    add_encoding_argument(command)


def stimuli(options: argparse.Namespace) -> int:
    """Make a study's images at target rates, its manifest, and its pages for rating and for comparing."""
    from proxiqa.evaluation.points import survey
    from proxiqa.evaluation.selection import load_coders
    from proxiqa.evaluation.stimuli import make_study
    from proxiqa.io.cache import Cache
    from proxiqa.io.images import find_images

    coders = load_coders(options.model, options.anchor, options.device)
    sources, skipped = survey(find_images(options.folder), options.folder, bit_depth=options.bit_depth)
    count = make_study(sources, coders, options.bpp, options.out, Cache(options.cache), options.across_rates)
    print(f"{count} stimuli, listed in {options.out / 'manifest.csv'}\nrating page: {options.out / 'rate.html'}")
    if (options.out / "compare.html").exists():
        print(f"pairwise page: {options.out / 'compare.html'}")
    return int(bool(skipped))


def mos(options: argparse.Namespace) -> None:
    """Turn raw ratings into mean opinion scores, after ITU-R BT.500's screening of observers."""
    from proxiqa.subjective.mos import mean_opinion, read_ratings, rejected_observers

    ratings = read_ratings(options.ratings, _layout(options, ratings=options.columns))
    rejected = rejected_observers(ratings.scores) & (not options.no_screening)
    if rejected.all():
        raise ProxiqaError("the screening rejects every observer; check the ratings, or add --no-screening")
    means = {name: mean_opinion(row[~rejected]) for name, row in zip(ratings.stimuli, ratings.scores)}
    if unrated := [name for name, mean in means.items() if not mean.observers]:
        warn(f"no rating is left for {', '.join(unrated)}")
    header = ["stimulus", "dmos" if options.lower_is_better else "mos", "std", "ci95", "observers", *ratings.traits]
    rows = [[name, *mean, *(trait.get(name) for trait in ratings.traits.values())] for name, mean in means.items()]
    _write_result(options.out, header, rows)
    names = ", ".join(name for name, out in zip(ratings.observers, rejected) if out) or "none"
    print(f"{options.out}: {len(rows)} stimuli, {len(ratings.observers)} observers; rejected: {names}")


def pairs(options: argparse.Namespace) -> None:
    """Turn pairwise comparisons into Bradley–Terry scores."""
    from proxiqa.subjective.answers import read_answers
    from proxiqa.subjective.bradley_terry import scale

    answers = read_answers(options.answers, _layout(options, sides=options.sides, choice_is=options.choice_is))
    scores = scale(answers)
    header = ["stimulus", "score", "ci_low", "ci_high", "wins", "comparisons", "group", "reference", "codec", "level"]
    rows = (
        [item.name, *(round(each, 6) for each in figures), group, item.reference, item.codec, item.level]
        for item, group, *figures in scores
    )
    _write_result(options.out, header, rows)
    groups, observers = {score.group for score in scores}, {answer.observer for answer in answers}
    print(
        f"{options.out}: {len(scores)} stimuli in {len(groups)} groups, "
        f"from {len(answers)} answers by {len(observers)} observers"
    )


def correlate(options: argparse.Namespace) -> None:
    """Measure how well metrics follow a sheet's scores."""
    from proxiqa.metrics.selection import available_metrics, conditions_of, load_metrics
    from proxiqa.reports.pages import recorded_warnings
    from proxiqa.subjective.correlation import score_stimuli
    from proxiqa.subjective.report import report
    from proxiqa.subjective.study import Study

    check_outputs(options.out / name for name in _REPORT_TABLES)
    with recorded_warnings() as warnings:
        study = Study(options.sheet, _layout(options))
        if not options.group_column and study.table.find(["group"]) is not None:
            warn("the sheet has a column called group; if its scores compare only within a group, add --group group")
        columns = options.column or ([] if options.metric or options.images else study.score_columns())
        colour = chosen_colour(options)
        metrics = load_metrics(options.metric or [], colour)
        if not metrics and not columns:
            metrics = available_metrics(_DEFAULT_METRICS, colour)
        if both := set(columns) & {metric.name for metric in metrics}:
            raise ProxiqaError(f"{both.pop()} is both a --column and a --metric; rename the column")
        if metrics:
            study.locate(options.images, options.references, options.skip_missing, options.bit_depth)
        scores = {name: study.column(name) for name in columns}
        if metrics:
            scores |= score_stimuli(study.stimuli, metrics, bool(options.metric))
        higher_is_better = {metric.name: metric.higher_is_better for metric in metrics}
        conditions = conditions_of(metrics) if metrics else ""
        print(report(options.out, study, scores, higher_is_better, options.lower_is_better, warnings, conditions))


def fit(options: argparse.Namespace) -> None:
    """Fit a metric to a sheet's scores, with or without a reference, and save it."""
    import numpy as np

    from proxiqa.metrics.fitted.recipes import recipe
    from proxiqa.metrics.learned import MAX_WIDTH
    from proxiqa.metrics.selection import built_in_metrics
    from proxiqa.reports.pages import recorded_warnings
    from proxiqa.runtime.devices import check_device
    from proxiqa.subjective.direction import lower_is_better
    from proxiqa.subjective.feature_fitter import FeatureFitter
    from proxiqa.subjective.fitting import assign_folds
    from proxiqa.subjective.network_fitter import NetworkFitter, Training
    from proxiqa.subjective.report import report
    from proxiqa.subjective.study import Study

    if (path := options.out / "metric.safetensors").exists():
        raise ProxiqaError(f"{path} exists; choose another --out")
    if (options.width or 0) > MAX_WIDTH or options.seed < 0:
        raise ProxiqaError(f"--width must be {MAX_WIDTH} or less, and --seed 0 or more")
    check_outputs(options.out / name for name in (*_REPORT_TABLES, "folds.csv", "metric.json"))
    check_device(options.device)
    name = options.name or options.network + "_fitted" * (options.network in built_in_metrics())
    kind, defaults = recipe(options.network)
    given = {key: value for key in Training._fields if (value := getattr(options, key))}
    training = Training(**defaults | given) if defaults else None
    if not training and (unused := [key.replace("_", "-") for key in given if key not in ("seed", "device")]):
        warn(f"{options.network} is not trained by steps, so it ignores --{', --'.join(unused)}")
    with recorded_warnings() as warnings:
        study = Study(options.sheet, _layout(options))
        study.locate(options.images, options.references, options.skip_missing, options.bit_depth)
        lower, reason = options.lower_is_better, "as given"
        if lower is None:
            lower, correlation = lower_is_better(study.stimuli)
            reason = f"since their rank correlation with the squared error is {correlation:+.2f}"
        print(f"{'lower' if lower else 'higher'} is better in the sheet's scores, {reason}")
        folds, task = assign_folds(study.stimuli, options.folds, options.seed), (study.stimuli, name, lower)
        fitter = NetworkFitter(kind, training, *task) if training else FeatureFitter(kind, options.device, *task)
        options.out.mkdir(parents=True, exist_ok=True)  # now, so that a bad folder does not cost the whole wait
        column, held_out = f"{name} (held out)", fitter.held_out_scores(folds)
        metric = fitter.fit(np.arange(len(folds)), "all stimuli")
        origin = {"sheet": options.sheet.name, "stimuli": len(folds)}
        metric.save(path, options.network, (training._asdict() if training else {}) | origin)
        if model := metric.libvmaf_model():
            write_text(path.with_suffix(".json"), json.dumps(model, indent=2))
        rows = ([each.name, each.content, fold + 1] for each, fold in zip(study.stimuli, folds))
        write_csv(options.out / "folds.csv", ["distorted", "reference", "fold"], rows)
        print(report(options.out, study, {column: held_out}, {column: metric.higher_is_better}, lower, warnings))
    print(f"metric: {path}" + (f"\nfor libvmaf: {path.with_suffix('.json')}" if model else ""))


def mlds(options: argparse.Namespace) -> None:
    """Turn quadruplet judgements into a perceptual scale."""
    from proxiqa.subjective.mlds import fit_scale, read_judgements

    judgements = read_judgements(options.judgements, options.encoding)
    scale, ends, loss = fit_scale(judgements, options.resamples)
    rows = ([*point, *(round(value, 4) for value in values)] for point, *values in zip(judgements.points, scale, *ends))
    _write_result(options.out, ["content", "level", "scale", "low", "high"], rows)
    print(
        f"{options.out}: {len(scale)} levels from {judgements.design.shape[0]} judgements; "
        f"negative log-likelihood {loss:.2f}"
    )
