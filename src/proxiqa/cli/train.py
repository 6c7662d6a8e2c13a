"""Train a codec. The arguments are Hydra's: see `proxiqa train --help`."""

import argparse
import os
import re
import sys
from pathlib import Path
from typing import Any

from proxiqa.cli.common import report
from proxiqa.errors import ProxiqaError

# A path with a character that Hydra's grammar accepts only in quotes.
_AWKWARD_PATH = re.compile(
    r"""(\+*(?:data\.root|run_dir|resume|init|codec\.weights|metric\.name|sensitivity))="""
    r"""(?!['"\[])(.*[^\w/\\.,:@%+*$?{} -].*)""",
    re.ASCII,
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs=argparse.REMAINDER)


def _spelt_out(override: str) -> list[str]:
    """``metric=FILE`` in Hydra's terms, to which a group's option cannot be a path."""
    match = re.fullmatch(r"metric=(.*\.(?:safetensors|ya?ml))", override, re.IGNORECASE)
    return ["metric=file", f"metric.name={match[1]}"] if match else [override]


def _quoted(override: str) -> str:
    match = _AWKWARD_PATH.fullmatch(override)
    return "{}='{}'".format(match[1], match[2].replace("'", "\\'")) if match else override


def _gist(error: Exception) -> str:
    """Hydra's message on one line, without its search path and its debugging fields."""
    text = re.split(r"Config search path|\n\s+full_key|See https", str(error))[0]
    return " ".join(text.split())


def _train(config: Any) -> None:
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode

    from proxiqa.training.job import plan
    from proxiqa.training.launch import launch

    hydra = HydraConfig.get()
    in_sweep = hydra.mode == RunMode.MULTIRUN
    folder = Path(hydra.sweep.dir, str(hydra.sweep.subdir) if in_sweep else "")
    launch(plan(config, list(hydra.overrides.task), folder, in_sweep))


def run(options: argparse.Namespace) -> int:
    import hydra
    from hydra.errors import HydraException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    OmegaConf.register_new_resolver("or", lambda first, second: second if first is None else str(first), replace=True)
    failures = 0

    @hydra.main(config_path="pkg://proxiqa.conf", config_name="config", version_base="1.3")
    def job(config: Any) -> None:
        nonlocal failures
        try:
            _train(config)
        except (ProxiqaError, OSError) as error:  # the other jobs of a sweep go on
            report(error)
            failures += 1

    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra's errors reach us
    # Hydra's parser takes no overrides after a flag that follows other overrides.
    words = [_quoted(word) for override in options.overrides for word in _spelt_out(override)]
    words.sort(key=lambda word: word not in ("-m", "--multirun"))
    sys.argv = [sys.argv[0], *words]
    try:
        job()
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise ProxiqaError(_gist(error)) from error
    return int(failures > 0)
