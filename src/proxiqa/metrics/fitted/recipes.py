"""The models that ``subjective fit`` knows, which are the YAML files beside this one. Listing them needs no torch."""

from importlib.resources import files
from typing import Any

from proxiqa.runtime.plugins import locate, read_settings

_FOLDER = files(__package__)
NETWORKS = sorted(entry.name.removesuffix(".yaml") for entry in _FOLDER.iterdir() if entry.name.endswith(".yaml"))


def recipe(network: str) -> tuple[Any, dict[str, Any]]:
    """A model's class, and the defaults of its training if it is trained by steps."""
    if network not in NETWORKS:
        raise ValueError(f"its network {network!r} is unknown to this release")
    settings = read_settings(_FOLDER / f"{network}.yaml", network)
    return locate(settings.pop("_target_")), settings
