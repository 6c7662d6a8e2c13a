"""Train a codec. The arguments are Hydra's: see `proxiqa train --help`."""

import argparse
import re

# A path with a character that Hydra's grammar accepts only in quotes.
_AWKWARD_PATH = re.compile(
    r"""(\+*(?:data\.(?:val_)?root|run_dir|resume|init|codec\.weights|metric\.name|sensitivity))="""
    r"""(?!['"\[])(.*[^\w/\\.,:@%+*$?{} -].*)""",
    re.ASCII,
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs=argparse.REMAINDER)


def _spelt_out(override: str) -> list[str]:
    """In Hydra's terms, to which a group's option cannot be a path, and a key must be known to be there or not."""
    if re.match(r"callbacks\.\w+\.\w+=|\+logger\.|metric\.\w+=", override):
        return [f"++{override.lstrip('+')}"]
    match = re.fullmatch(r"metric=(.*\.(?:safetensors|json|ya?ml))", override, re.IGNORECASE)
    return ["metric=file", f"metric.name={match[1]}"] if match else [override]


def _quoted(override: str) -> str:
    match = _AWKWARD_PATH.fullmatch(override)
    return "{}='{}'".format(match[1], match[2].replace("'", "\\'")) if match else override


def run(options: argparse.Namespace) -> int:
    from proxiqa.training.config.app import main

    words = [_quoted(word) for override in options.overrides for word in _spelt_out(override)]
    # Hydra's parser takes no overrides after a flag that follows other overrides.
    return main(sorted(words, key=lambda word: word not in ("-m", "--multirun")))
