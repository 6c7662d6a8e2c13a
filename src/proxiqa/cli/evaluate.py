"""Measure codecs on a folder of images: BD-rates, curves and a report."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from proxiqa.cli.common import add_codec_arguments, positive
from proxiqa.reports.tables import plain

if TYPE_CHECKING:
    from proxiqa.evaluation.evaluate import Evaluation

_DEFAULT_METRICS = "psnr,psnr_yuv,ssim,msssim,vif,vmaf,vmaf_neg,vmaf_v1"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="the test images")
    add_codec_arguments(parser)
    parser.add_argument("--baseline", metavar="NAME", help="the codec that BD-rates are against (default: the first)")
    parser.add_argument(
        "--metric", default=_DEFAULT_METRICS, metavar="a,b", help="names or YAML files (default: %(default)s)"
    )
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the folder for the results")
    parser.add_argument(
        "--curve", action="append", default=[], metavar="[NAME=]JSON", help="a curve in CompressAI's format to overlay"
    )
    parser.add_argument(
        "--method", choices=("pchip", "cubic"), default="pchip", help="the interpolation (default: pchip)"
    )
    parser.add_argument("--workers", type=positive, help="curves measured at once (default: one a core)")
    parser.add_argument("--wandb", nargs="?", const="proxiqa", metavar="PROJECT", help="also log the results to W&B")


def print_results(evaluation: "Evaluation") -> None:
    results = evaluation.results
    if results.compared:
        print(plain(*results.table()))
    if results.remarks():
        print("† some points or images were left out, or the curves overlap little; the report has the details")
    print(f"report: {evaluation.report}")


def _log(evaluation: "Evaluation", options: argparse.Namespace) -> None:
    from proxiqa.training.tracking import track

    results = evaluation.results
    codecs = {coder.name: coder.description for coder in results.coders}
    config = {"folder": str(options.folder), "baseline": results.baseline, "method": results.method, "codecs": codecs}
    with track(options.out, config, project=options.wandb, job_type="evaluation") as tracker:
        summaries = results.summaries.items()
        rows = [[*key, each.mean, each.std, each.images] for key, each in summaries if each.images]
        tracker.log_table("bd_rate", ["codec", "metric", "bd_rate", "std", "images"], rows)
        tracker.log({f"bd_rate/{codec}/{metric}": mean for codec, metric, mean, *_ in rows})
        for path in evaluation.figures.values():
            tracker.log_image(f"rd/{path.stem}", path)
        tracker.log_files("evaluation", evaluation.report, *sorted(options.out.glob("*.csv")))


def run(options: argparse.Namespace) -> int:
    from proxiqa.evaluation.cache import Cache
    from proxiqa.evaluation.evaluate import evaluate
    from proxiqa.evaluation.published import read_curve
    from proxiqa.evaluation.selection import load_coders
    from proxiqa.images import find_images
    from proxiqa.metrics.selection import load_metrics

    # An earlier evaluation's figures are not test images, should its results lie inside the folder.
    figures = options.out.resolve() / "figures"
    images = [path for path in find_images(options.folder) if not path.resolve().is_relative_to(figures)]
    metrics = load_metrics(options.metric)
    overlays = [read_curve(argument, [metric.name for metric in metrics]) for argument in options.curve]
    evaluation = evaluate(
        images,
        load_coders(options.model, options.anchor, options.device),
        metrics,
        options.out,
        Cache(options.cache),
        root=options.folder,
        baseline=options.baseline,
        overlays=overlays,
        method=options.method,
        workers=options.workers,
    )
    print_results(evaluation)
    if options.wandb:
        _log(evaluation, options)
    return int(bool(evaluation.skipped))
