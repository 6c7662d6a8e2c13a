"""The ``proxiqa`` command. Each subcommand imports its work only when it runs, so help is instant."""

import argparse
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from proxiqa import __version__
from proxiqa.cli import compress, decompress, evaluate, gather, info, prepare, score, sensitivity, subjective, train
from proxiqa.errors import ProxiqaError, needs_extra, report, show_warnings_plainly
from proxiqa.io.files import check_outputs, protected

_COMMANDS = (train, gather, prepare, score, compress, decompress, info, evaluate, subjective, sensitivity)
#: The arguments that name what a command writes. A file that any other argument names is an input.
_OUTPUTS = ("destination", "out", "heatmap")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see `{self.prog} --help`)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="proxiqa", description="Train learned image codecs for any quality metric.")
    parser.add_argument("--version", action="version", version=f"proxiqa {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(module.__name__.rpartition(".")[2], help=summary, description=module.__doc__)
        command.set_defaults(run=getattr(module, "run", None))  # a command with subcommands leaves this to them
        module.configure(command)
    return parser


def _inputs(options: argparse.Namespace) -> Iterator[str]:
    """Whatever may name an input, the parts of ``NAME=FILE,FILE`` included."""
    for name, value in vars(options).items():
        for item in value if isinstance(value, list | tuple) else [value]:
            if name not in (*_OUTPUTS, "overrides") and isinstance(item, str | Path):
                yield from (str(item), *(re.split("[=,]", item) if isinstance(item, str) else ()))


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    words = list(sys.argv[1:] if arguments is None else arguments)
    show_warnings_plainly()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no reason to fail
    # Hydra reads the training's arguments, --help included.
    options = (
        argparse.Namespace(run=train.run, overrides=words[1:])
        if words[:1] == ["train"]
        else _parser().parse_args(words)
    )
    try:
        extra = "train" if words[0] in ("train", "prepare") else "evaluate"
        with needs_extra(f"proxiqa {words[0]}", extra), protected(_inputs(options)):
            check_outputs(Path(output) for name in _OUTPUTS if (output := getattr(options, name, None)))
            status = options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `proxiqa score ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except (ProxiqaError, OSError) as error:
        report(error)
        status = 1
    except KeyboardInterrupt:
        status = 130
    sys.exit(status or 0)
