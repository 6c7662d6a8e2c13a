"""Measure codecs on a folder of images: BD-rates, curves and a report."""

import argparse
from pathlib import Path

from proxiqa.cli.common import (
    add_bit_depth_argument,
    add_codec_arguments,
    add_colour_arguments,
    chosen_colour,
    positive,
    rates,
)
from proxiqa.evaluation.presets import PRESETS, Preset

_DEFAULT_METRICS = "psnr,psnr_yuv,ssim,msssim,vif,vmaf,vmaf_neg,vmaf_v1,ssimulacra2"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="the test images")
    add_codec_arguments(parser)
    parser.add_argument(
        "--tuned",
        action="append",
        default=[],
        metavar="[NAME=]FORMAT[,KEY=VALUE...]",
        help="jpeg, avif or heic as `compress` tunes it, with metric, sensitivity, effort or qualities=a/b/c",
    )
    add_bit_depth_argument(parser)
    parser.add_argument(
        "--baseline",
        metavar="NAME",
        help="the codec or the --curve that BD-rates are against (default: the first codec)",
    )
    parser.add_argument("--metric", metavar="a,b", help=f"names or YAML files (default: {_DEFAULT_METRICS})")
    parser.add_argument("--preset", choices=PRESETS, help="the metrics, colour convention and rates that these publish")
    parser.add_argument(
        "--bpp", type=rates, metavar="a,b", help="code each image at these rates, not at fixed settings"
    )
    add_colour_arguments(parser)
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the folder for the results")
    parser.add_argument(
        "--curve", action="append", default=[], metavar="[NAME=]FILE", help="a published curve: JSON, or bpp and score"
    )
    parser.add_argument(
        "--method", choices=("pchip", "cubic"), default="pchip", help="the interpolation (default: pchip)"
    )
    parser.add_argument("--workers", type=positive, help="curves measured at once (default: one a core)")
    parser.add_argument("--wandb", nargs="?", const="proxiqa", metavar="PROJECT", help="also log the results to W&B")


def run(options: argparse.Namespace) -> int:
    from proxiqa.evaluation.evaluate import evaluate
    from proxiqa.evaluation.published import read_curve
    from proxiqa.evaluation.selection import load_coders
    from proxiqa.io.cache import Cache
    from proxiqa.io.images import find_images
    from proxiqa.metrics.selection import available_metrics, load_metrics
    from proxiqa.runtime.devices import chosen_device

    # An earlier evaluation's figures are not test images, should its results lie inside the folder.
    figures = options.out.resolve() / "figures"
    images = [path for path in find_images(options.folder) if not path.resolve().is_relative_to(figures)]
    preset = PRESETS.get(options.preset, Preset(""))
    named, colour = options.metric or preset.metrics, {**preset.colour, **chosen_colour(options)}
    metrics = load_metrics(named, colour) if named else available_metrics(_DEFAULT_METRICS, colour)
    published = [read_curve(argument, [metric.name for metric in metrics]) for argument in options.curve]
    evaluation = evaluate(
        images,
        load_coders(options.model, options.anchor, options.device, options.tuned),
        metrics,
        options.out,
        Cache(options.cache),
        root=options.folder,
        baseline=options.baseline,
        published=published,
        rates=options.bpp or preset.rates,
        averaged=preset.averaged,
        method=options.method,
        workers=options.workers,
        insist=bool(named),
        bit_depth=options.bit_depth,
        device=chosen_device(options.device),
    )
    print(evaluation.summary())
    if options.wandb:
        from proxiqa.training.callbacks.logs import WandbRun, finishing, log_evaluation

        codecs = {coder.name: coder.description for coder in evaluation.results.coders}
        config = {"folder": str(options.folder), "baseline": evaluation.results.baseline, "codecs": codecs}
        with finishing(WandbRun(options.out, config, project=options.wandb, job_type="evaluation")) as loggers:
            log_evaluation(loggers, evaluation)
    return int(bool(evaluation.skipped))
