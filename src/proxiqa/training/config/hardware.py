"""What a run takes from its machine: the ranks, and a value for each key that is ``auto``."""

import copy
from typing import Any

import torch

from proxiqa.errors import ProxiqaError
from proxiqa.proxies.selection import USUAL_EVERY
from proxiqa.runtime.devices import best_device
from proxiqa.runtime.processes import cores
from proxiqa.training.config.settings import Section, Settings

_ON_CPU: dict[str, Any] = {
    **{"lag": 0, "wait_for_labels": True, "proxy.every": USUAL_EVERY},
    **{"data.workers": 0, "log_every": 1, "checkpoint_every": 100},
}
_IMAGENET_WORKERS = 2  # on a CPU; its files are too many to cache
_MOST_WORKERS, _MOST_LABELLERS = 6, 8
_RAREST, _LEAST_LESSONS = 8, 250  # a proxy learns from one batch in 8, if that leaves it so many


def local_ranks(trainer: Section) -> int:
    """Those that this process is asked to start."""
    devices = trainer.get("devices")
    if isinstance(devices, list) and len(devices) > 1:
        raise ProxiqaError("give trainer.devices as a count, and choose the GPUs with CUDA_VISIBLE_DEVICES")
    if devices in ("auto", -1):
        return (trainer.get("accelerator") != "cpu" and torch.cuda.device_count()) or min(cores(), 2)
    return devices if isinstance(devices, int) and devices > 1 else 1


def suited_settings(config: dict[str, Any], starts_ranks: bool) -> Settings:
    """The checked settings, with what suits the device in place of ``auto``. A stored run has none left."""
    plain = Settings.read(_filled(config, _ON_CPU))
    if plain.trainer.get("accelerator") == "cpu" or best_device() == "cpu":
        choices: dict[str, Any] = {"data.workers": _IMAGENET_WORKERS * (plain.data.get("layout") == "imagenet")}
    else:
        spare = cores(local_ranks(plain.trainer) if starts_ranks else 1) - 1  # one core feeds the GPU
        workers = min((spare + 1) // 3, _MOST_WORKERS)
        choices = {
            "lag": min(max(spare - workers, 1), _MOST_LABELLERS) - 1,
            "wait_for_labels": config["lag"] != "auto",
            "proxy.every": min(max(plain.steps // _LEAST_LESSONS, USUAL_EVERY), _RAREST),
            **{"data.workers": workers, "log_every": "1s", "checkpoint_every": "120s"},
        }
    return Settings.read(_filled(config, _ON_CPU | choices))


def _filled(config: dict[str, Any], choices: dict[str, Any]) -> dict[str, Any]:
    config = copy.deepcopy(config)
    for key, choice in choices.items():
        group, _, name = key.rpartition(".")
        section = config.get(group) if group else config
        if isinstance(section, dict) and section.get(name) == "auto":
            section[name] = choice
    return config


def choices_made(settings: Settings) -> str:
    """The keys that may be ``auto``, as overrides."""
    values = settings.record()
    values |= {f"{group}.{name}": each for group in ("data", "proxy") for name, each in values[group].items()}
    return " ".join(f"{key}={str(values[key]).lower()}" for key in _ON_CPU if key in values)
