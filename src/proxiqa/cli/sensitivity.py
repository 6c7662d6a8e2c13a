"""Weigh the error of each block by the reference alone."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from proxiqa.cli.common import add_encoding_argument, add_subcommand, check_outputs, positive, positive_number, report
from proxiqa.errors import ProxiqaError, warn
from proxiqa.reports.tables import file_stems, write_csv

#: The full-reference rows of the paper's Table II, and those of them that are fast enough for 100,000 tubes.
_TABLE_METRICS = "psnr_y,psnr_cb,psnr_cr,ssim,vif,dlm,vmaf,lpips,dists"
_FAST_METRICS = "psnr_y,ssim,vif,dlm,vmaf"


def _quantizers(text: str) -> list[int]:
    values = sorted({positive(part) for part in text.split(",")})
    if values[-1] > 63:
        raise argparse.ArgumentTypeError("libaom's quantizers run from 1 to 63")
    return values


def _add_command_on_tubes(commands: Any, run: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
    command = add_subcommand(commands, run)
    command.add_argument("tubes", metavar="TUBES", type=Path, help="a folder from `tubes`")
    add_encoding_argument(command)
    return command


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    command = add_subcommand(commands, draw_map, "map")
    command.add_argument("source", metavar="IN", type=Path, help="an image or a video")
    command.add_argument("--method", default="xpsnr", help="wpsnr, xpsnr, libaom or a file from `fit` (default: xpsnr)")
    command.add_argument("--out", required=True, type=Path, metavar="FILE", help="a .csv or .npy file")
    command.add_argument("--heatmap", type=Path, metavar="PNG", help="default: the name of --out with .heatmap.png")

    command = add_subcommand(commands, tubes)
    command.add_argument("source", metavar="IN", type=Path, help="a video, an image, or a folder of them")
    command.add_argument("--out", required=True, type=Path, metavar="DIR", help="a new folder")
    command.add_argument(
        "--quantizers", type=_quantizers, default="23,33,43,53,63", metavar="a,b", help="default: %(default)s"
    )
    command.add_argument(
        "--count", type=positive, default=8, help="tubes from a still or from each 12 frames (default: 8)"
    )
    command.add_argument("--choose", type=positive, metavar="N", help="then pick N varied ones, as `choose` does")
    command.add_argument("--metric", metavar="a,b", help=f"for --choose (default: {_FAST_METRICS})")

    command = _add_command_on_tubes(commands, choose)
    command.add_argument("choose", metavar="N", type=positive, help="how many to choose")
    command.add_argument("--metric", metavar="a,b", help=f"default: {_FAST_METRICS}")
    command.add_argument("--force", action="store_true", help="replace an earlier choice")

    command = _add_command_on_tubes(commands, study)
    command.add_argument("--out", required=True, type=Path, metavar="DIR", help="a new folder for the page")
    command.add_argument("--trials", type=positive, default=40, help="for each observer (default: %(default)s)")
    command.add_argument("--zoom", type=positive, default=1, help="a whole magnification (default: %(default)s)")
    command.add_argument("--fps", type=positive_number, default=30, help="frames a second (default: %(default)s)")

    command = _add_command_on_tubes(commands, fit)
    labels = command.add_mutually_exclusive_group(required=True)
    labels.add_argument(
        "--curves", type=Path, metavar="CSV", help="content, level and scale, as from `subjective mlds`"
    )
    labels.add_argument(
        "--label", metavar="METRIC", help="take the curves from a metric, which makes them model-labelled"
    )
    command.add_argument("--out", required=True, type=Path, metavar="DIR", help="for the models and results.csv")
    command.add_argument(
        "--backbone", default="efficientnet-lite0", metavar="a,b", help="those to search (default: %(default)s)"
    )
    command.add_argument(
        "--weights", type=Path, metavar="FILE", help="the one backbone's ImageNet weights, in place of a download"
    )
    command.add_argument("--metric", metavar="a,b", help=f"full-reference rows, or none (default: {_TABLE_METRICS})")
    command.add_argument("--folds", type=positive, default=25, help="of the cross-validation (default: 25)")
    command.add_argument("--seed", type=int, default=0, help="chooses the held-out contents")


def draw_map(options: argparse.Namespace) -> None:
    """Write the block weights of an image or a video, and a heat map of them."""
    from proxiqa.sensitivity.maps import write_map
    from proxiqa.sensitivity.weighers import load_weigher

    heat_map = options.heatmap or options.out.with_suffix(".heatmap.png")
    if options.out.suffix.lower() not in (".csv", ".npy") or heat_map.suffix.lower() not in (".png", ".svg"):
        raise ProxiqaError("--out must end in .csv or .npy, and --heatmap in .png or .svg")
    if not options.source.is_file():
        raise ProxiqaError(f"there is no file {options.source}")
    check_outputs([options.out, heat_map], [options.source])
    title = f"{options.source.name}: {Path(options.method).name}"
    frames, rows, columns, block = write_map(options.source, load_weigher(options.method), title, options.out, heat_map)
    print(f"{options.out}: {frames}×{rows}×{columns} weights of {block}×{block} blocks\nheat map: {heat_map}")


def _chooser(options: argparse.Namespace) -> Callable[[Path], None]:
    from proxiqa.sensitivity.clustering import write_chosen
    from proxiqa.sensitivity.curves import read_tubes
    from proxiqa.sensitivity.responses import tube_metrics
    from proxiqa.sensitivity.tubes import CHOSEN

    if not (metrics := tube_metrics(options.metric, _FAST_METRICS)):
        raise ProxiqaError("choosing tubes needs one or more metrics")

    def choose_in(folder: Path) -> None:
        found = read_tubes(folder, getattr(options, "encoding", None))
        count = write_chosen(found, metrics, options.choose, folder / CHOSEN)
        print(f"{folder / CHOSEN}: {count} of {len(found)} tubes, by {', '.join(each.name for each in metrics)}")

    return choose_in


def tubes(options: argparse.Namespace) -> int:
    """Encode with libaom at fixed quantizers, and cut 64×64×12 tubes that follow the motion."""
    from proxiqa.runtime.parallel import parallel_map
    from proxiqa.sensitivity.clips import find_sources
    from proxiqa.sensitivity.tubes import COLUMNS, INDEX, cut_tubes

    if (options.out / INDEX).exists():
        raise ProxiqaError(f"{options.out} already holds tubes, which curves may refer to; choose another folder")
    if options.metric and not options.choose:
        raise ProxiqaError("--metric goes with --choose")
    choose_in = _chooser(options) if options.choose else None  # now, so that a mistake does not cost the encodes
    sources = find_sources(options.source)
    stems = file_stems(sources)

    def cut(name: str) -> list[list] | None:
        try:
            return list(cut_tubes(sources[name], name, stems[name], options.out, options.quantizers, options.count))
        except ProxiqaError as error:
            report(error, sources[name])
            return None

    results = list(parallel_map(cut, sources, len(sources), "encoding"))
    if rows := [row for each in results for row in each or ()]:
        write_csv(options.out / INDEX, COLUMNS, rows)
        print(
            f"{options.out / INDEX}: {len(rows) // len(options.quantizers)} tubes at {len(options.quantizers)} levels"
        )
        if choose_in:
            choose_in(options.out)
    return int(None in results)


def choose(options: argparse.Namespace) -> None:
    """Choose a varied subset of tubes, by clustering full-reference metrics' responses."""
    from proxiqa.sensitivity.tubes import CHOSEN

    if (options.tubes / CHOSEN).exists() and not options.force:
        raise ProxiqaError(f"{options.tubes / CHOSEN} exists; add --force to replace it")
    _chooser(options)(options.tubes)


def study(options: argparse.Namespace) -> None:
    """Make a page on which observers judge quadruplets of the chosen tubes, for `subjective mlds`."""
    from proxiqa.sensitivity.curves import chosen_tubes, read_tubes
    from proxiqa.subjective.quadruplets import PAGE, make_study

    chosen = chosen_tubes(read_tubes(options.tubes, options.encoding), options.tubes, options.encoding)
    trials, observers = make_study(chosen, options.out, options.trials, options.zoom, options.fps)
    print(f"{options.out / PAGE}: {trials} quadruplets of {len(chosen)} tubes; aim for {observers} observers")


def fit(options: argparse.Namespace) -> None:
    """Fit the raw, lin and exp models to curves, and test them beside classical weights and full-reference metrics."""
    from proxiqa.metrics.selection import load_metric
    from proxiqa.sensitivity import results
    from proxiqa.sensitivity.backbones import Backbone
    from proxiqa.sensitivity.curves import attach_curves, chosen_tubes, label_by_metric, read_tubes
    from proxiqa.sensitivity.fitting import Experiment
    from proxiqa.sensitivity.responses import tube_metrics

    names = options.backbone.split(",")
    if (options.weights and len(names) > 1) or options.seed < 0:
        raise ProxiqaError("--weights goes with one --backbone, and --seed must be 0 or more")
    models = [options.out / name for name in results.MODELS.values()]
    if taken := [path for path in models if path.exists()]:
        raise ProxiqaError(f"{taken[0]} exists; choose another --out")
    check_outputs(options.out / name for name in results.TABLES)
    found = read_tubes(options.tubes, options.encoding)
    if options.curves:
        attach_curves(found, options.curves, options.encoding)
    backbones = [Backbone.pretrained(name, options.weights) for name in names]
    metrics = tube_metrics(options.metric, _TABLE_METRICS)
    if twice := {metric.name for metric in metrics} & results.OWN_ROWS:
        raise ProxiqaError(f"the table has a row {twice.pop()} of its own; leave it out of --metric")
    if not options.curves:
        label_by_metric(chosen_tubes(found, options.tubes, options.encoding), load_metric(options.label))
    labels = f"from {options.curves.name}" if options.curves else f"model-labelled by {options.label}"
    experiment = Experiment(found, options.folds, options.seed)
    options.out.mkdir(parents=True, exist_ok=True)  # now, so that a bad folder does not cost the whole wait
    methods = [
        *results.classical(experiment),
        *results.predictors(experiment, backbones, labels),
        *results.full_reference(experiment, metrics),
    ]
    table = results.write_results(experiment, methods, labels, options.out)
    print(f"{len(experiment.test)} held-out tubes; curves {labels}\n{table}")
    if options.label in [metric.name for metric in metrics]:
        warn(f"{options.label} made the curves, so its row and those of its relatives are no test")
    print(f"models: {', '.join(str(path) for path in models if path.exists())}")
