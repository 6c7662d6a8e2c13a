"""What several commands share: reporting errors, and turning files or folders into others."""

import argparse
import codecs
import math
import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from proxiqa.errors import ProxiqaError, report, warn
from proxiqa.io.files import check_outputs, protected, walk
from proxiqa.io.ycbcr import CHOICES

_NAMED = 3
MODEL_HELP = "a model file, a run folder or the name of a shipped model"


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def positive_number(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def add_subcommand(
    commands: Any, run: Callable[[argparse.Namespace], int | None], name: str = ""
) -> argparse.ArgumentParser:
    """A subcommand with the name and the docstring of ``run``."""
    command = commands.add_parser(name or run.__name__, help=run.__doc__, description=run.__doc__)
    command.set_defaults(run=run)
    return command


def _encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError as error:
        raise argparse.ArgumentTypeError(f"the encoding {name} is unknown; give one such as cp1250") from error


def add_encoding_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--encoding", type=_encoding, help="of a CSV file that is not Unicode (default: cp1252)")


def add_bit_depth_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bit-depth", type=positive, metavar="N", help="the bits in use in a 16-bit file, such as 10")


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="such as cpu or cuda:1 (default: a GPU if there is one)")


def add_colour_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how RGB becomes YCbCr for a metric (default: as each metric's authors have it)")
    for key, choices in CHOICES.items():
        group.add_argument(f"--{key}", type=type(choices[0]), choices=choices)


def chosen_colour(options: argparse.Namespace) -> dict[str, Any]:
    return {key: getattr(options, key) for key in CHOICES if getattr(options, key)}


def rates(text: str) -> list[float]:
    return sorted({positive_number(each) for each in text.split(",")})


def add_codec_arguments(parser: argparse.ArgumentParser) -> None:
    curve = (
        "one codec: a variable-rate model, several fixed-rate ones, a sweep's folder, or CompressAI checkpoints; "
        "may be repeated"
    )
    anchors = "names such as jpeg, jpegli, avif, jxl and vvc; strongest, for the best in each metric; or YAML files"
    parser.add_argument("--model", action="append", default=[], metavar="NAME=MODEL[,MODEL...]", help=curve)
    parser.add_argument("--anchor", action="append", default=[], metavar="a,b", help=anchors)
    parser.add_argument("--cache", type=Path, metavar="DIR", help="default: $PROXIQA_CACHE, or ~/.cache/proxiqa")
    add_device_argument(parser)


def names_folder(text: str | Path) -> bool:
    """Whether an output is a folder: it is one already, or it was typed as ``newdir/``."""
    return Path(text).is_dir() or str(text).endswith(("/", os.sep, "/."))


def output_file(usual_name: str) -> Callable[[str], Path]:
    """The type of an argument for one output file, which is called ``usual_name`` if a folder is given."""
    return lambda text: Path(text, usual_name) if names_folder(text) else Path(text)


def add_conversion_arguments(parser: argparse.ArgumentParser, source: str, destination: str) -> None:
    parser.add_argument("source", metavar="IN", type=Path, help=f"{source}, or a folder of them")
    parser.add_argument("destination", metavar="OUT", help=f"{destination}, or a folder")
    parser.add_argument("--force", action="store_true", help="replace outputs that exist")
    add_device_argument(parser)


def conversions(source: Path, output: str | Path, is_input: Callable[[Path], bool], suffix: str) -> dict[Path, Path]:
    """Each input with its output. Inputs that share a stem keep their suffix in the output's name."""
    destination = Path(output)
    if not source.exists():
        raise ProxiqaError(f"there is no file or folder {source}")
    if not source.is_dir():
        return {source: destination / (source.stem + suffix) if names_folder(output) else destination}
    if destination.exists() and not destination.is_dir():
        raise ProxiqaError(f"{source} is a folder, so {destination} must be one too")
    wanted = {name: is_input(source / name) for name in walk(source, frozenset({""}))}
    if others := [name for name in wanted if not wanted[name] and not name.endswith(suffix)]:
        more = f" and {len(others) - _NAMED} more" if len(others) > _NAMED else ""
        warn(f"passed over, as files of another kind: {', '.join(others[:_NAMED])}{more}")
    stems = {name: Path(name).with_suffix("").as_posix() for name in wanted if wanted[name]}
    if not stems:
        raise ProxiqaError(f"there are no files to convert in {source}")
    uses = Counter(stem.lower() for stem in stems.values())
    return {
        source / name: destination / ((stem if uses[stem.lower()] == 1 else name) + suffix)
        for name, stem in stems.items()
    }


def convert_all(jobs: dict[Path, Path], convert: Callable[[Path, Path], str], force: bool) -> int:
    """Convert each file, going on past bad ones, and print what ``convert`` says. Returns the exit status."""
    written: set[Path] = set()
    failures = 0
    with protected(jobs):
        for source, destination in jobs.items():
            try:
                check_outputs([destination])
                if destination in written:
                    raise ProxiqaError(f"its output {destination} was just written for another file; rename either")
                if destination.exists() and not force:
                    raise ProxiqaError(f"{destination} exists; add --force to replace it")
                print(convert(source, destination), flush=True)
                written.add(destination)
            except (ProxiqaError, OSError) as error:
                report(error, source)
                failures += 1
    if failures and len(jobs) > 1:
        report(ProxiqaError(f"{failures} of {len(jobs)} files failed"))
    return int(failures > 0)
