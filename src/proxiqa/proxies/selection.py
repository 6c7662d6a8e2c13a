"""Choosing a proxy by the name that ``proxy=NAME`` takes."""

from importlib.resources import files

import torch
import yaml

from proxiqa.errors import ProxiqaError
from proxiqa.proxies.networks import Proxy
from proxiqa.runtime.plugins import locate

DEFAULT_PROXY = "bands"
#: What ``every: auto`` is, except in a long run on a GPU.
USUAL_EVERY = 2


def load_proxy(name: str, seed: int) -> Proxy:
    """Its first weights depend on ``seed`` alone, and the caller's random numbers are left as they were."""
    known = {entry.name.removesuffix(".yaml"): entry for entry in (files("proxiqa.conf") / "proxy").iterdir()}
    if name not in known:
        raise ProxiqaError(f"unknown proxy {name!r}; choose from {', '.join(sorted(known))}, or give a proxiqa.Proxy")
    settings = yaml.safe_load(known[name].read_bytes())
    if settings.get("every") == "auto":
        settings["every"] = USUAL_EVERY
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return locate(settings.pop("_target_"))(**settings)
