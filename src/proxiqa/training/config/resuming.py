"""Which run a job goes on with, and with which settings, such that a model's record stays true."""

import copy
import json
import zlib
from pathlib import Path
from typing import Any

from proxiqa.coding.shipped import sweep_runs
from proxiqa.errors import ProxiqaError, warn
from proxiqa.training.checkpoint_file import Checkpoint, read_checkpoint
from proxiqa.training.config.migration import WANDB
from proxiqa.training.run_folder import RunFolder

Config = dict[str, Any]

_FIXED = ("codec", "metric", "proxy", "init", "psnr_budget")
# What may differ between the parts of one run, since it does not change what a step does.
FREE = (
    *("steps", "run_dir", "resume", "logger", "callbacks", "trainer", "compile", "report", "earlier", "hydra"),
    *("log_every", "val_every", "checkpoint_every", "wait_for_labels", "test_root", "anchors"),
    *("data.workers", "data.cache_mb", "data.val_root"),
)
# Where null lets the run choose.
_OPEN = ("lmbda", "share", "tilt", "balance", "data.crop", "optimizer.name", "optimizer.lr", "optimizer.warmup")
_ABSENT = object()


def within(key: str, sections: tuple[str, ...]) -> bool:
    return any(key == section or key.startswith(f"{section}.") for section in sections)


def _select(config: Any, key: str) -> Any:
    for name in key.split("."):
        config = config.get(name, _ABSENT) if isinstance(config, dict) else _ABSENT
    return config


def _agree(given: Any, stored: Any) -> bool:
    """Whether ``stored`` is what ``given`` became when its open choices were filled in."""
    if isinstance(given, dict) and isinstance(stored, dict):
        chosen = {name: each for name, each in given.items() if each is not None or name == "_target_"}
        return all(name not in stored or _agree(each, stored[name]) for name, each in chosen.items())
    return given == stored or given == "auto"


def _differences(given: Config, stored: Config, typed: frozenset[str]) -> list[str]:
    """The typed keys whose values are not those of the stored run."""
    return [
        key
        for key in sorted(typed)
        if _select(given, key) is not _ABSENT and not _agree(_select(given, key), _select(stored, key))
    ]


def _chosen(given: Config, keys: list[str]) -> list[str]:
    return [key for key in keys if key not in _OPEN or _select(given, key) is not None]


def folder_in_sweep(own: RunFolder, given: Config, typed: frozenset[str]) -> RunFolder:
    """The folder that has this job's run, or else a free one. A job's number changes when the sweep's lists do."""
    if "experiment" in typed:  # which may have set anything
        typed |= {key for key, value in given.items() if value is not None and not within(key, FREE)}
    keys = typed - {"run_dir", "resume"}

    def changes(folder: RunFolder) -> list[str]:
        return _differences(given, folder.read_config(), keys)

    if own.config.exists() and all(within(key, FREE) for key in _chosen(given, changes(own))):
        return own
    for sibling in map(RunFolder, sweep_runs(own.path.parent)):
        if not changes(sibling):
            return sibling
    if not own.config.exists():
        return own
    # A name that every rank of the job finds by itself.
    digest = zlib.crc32(json.dumps([str(_select(given, key)) for key in changes(own)]).encode())
    return RunFolder(own.path.with_name(f"{own.path.name}-{digest:08x}"))


def resumed(given: Config, typed: frozenset[str], source: Path) -> tuple[Config, RunFolder | None, Checkpoint | None]:
    """The stored config with what was typed laid over it, the run's folder, and its checkpoint if it got that far."""
    origin: RunFolder | None = RunFolder(source)
    path, checkpoint = RunFolder(source).checkpoint, None
    if source.is_file():
        path = source
        origin = RunFolder(source.absolute().parents[1]) if source.absolute().parent.name == "checkpoints" else None
    if path.is_file():
        checkpoint = read_checkpoint(path)
        stored, step = checkpoint.config, checkpoint.step
    elif origin and origin.read_config() and not origin.model.exists():
        stored, step = origin.read_config(), 0
    else:
        raise ProxiqaError(f"resume={source} is neither a checkpoint nor a run folder that holds one")

    merged = {**given, **stored}
    before, changed = copy.deepcopy(merged), _chosen(given, _differences(given, merged, typed))
    changed += [key for key in typed - {"resume"} if within(key, FREE) and _select(given, key) == "auto"]  # choose anew
    for key in changed:
        if step and within(key, _FIXED):
            raise ProxiqaError(f"{key} differs from the run being resumed; to change it, start a new run with init=")
        section, _, name = key.rpartition(".")
        values = merged
        for part in filter(None, section.split(".")):
            values = values.setdefault(part, {})
        values[name] = _select(given, key)
    if merged["logger"].get("_target_") == WANDB:
        merged["logger"]["id"] = merged["logger"].get("id") or before["logger"].get("id")
    earlier = {key: _select(before, key) for key in changed if step and not within(key, FREE)}
    if earlier and isinstance(merged["steps"], int) and merged["steps"] <= step:
        raise ProxiqaError(
            f"{source} has taken all its steps with another {', '.join(earlier)}; raise steps, or change run_dir"
        )
    if earlier:
        warn(f"{', '.join(earlier)} changes after step {step}; the model's record keeps both values")
        history = merged.setdefault("earlier", {}).setdefault(f"until step {step}", {})
        history.update(
            {key: None if value is _ABSENT else value for key, value in earlier.items() if key not in history}
        )
    return merged, origin, checkpoint
