"""What ``ProxyLoss.state_dict()`` holds besides the proxy's weights and the scale, and its older versions."""

import re
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from proxiqa.errors import ProxiqaError
from proxiqa.proxies.networks.pyramid import SHAPES
from proxiqa.proxies.scale import ENOUGH_PICTURES
from proxiqa.runtime.states import prefixed, under

VERSION = 3
_COUNTS = ("updates", "seed", "dropped", "known", "pictures")


class StoredLoss(NamedTuple):
    #: The metric's name, which version 2 lacks.
    metric: str | None
    updates: int
    seed: int
    dropped: int
    known: bool
    pictures: int
    learner: dict[str, Tensor]
    pending: dict[str, Tensor]

    def tensors(self) -> dict[str, Tensor]:
        return {
            "version": torch.tensor(VERSION),
            "metric": torch.tensor(list((self.metric or "").encode()), dtype=torch.uint8),
            **{name: torch.tensor(int(getattr(self, name))) for name in _COUNTS},
            **prefixed("learner.", self.learner),
            **prefixed("pending.", self.pending),
        }

    @classmethod
    def read(cls, state: dict[str, Tensor]) -> Self:
        if "counts" in state:
            state = _from_version_2(state)
        if (version := int(state["version"])) != VERSION:
            raise ProxiqaError(f"this state of a ProxyLoss has format {version}, which needs a newer proxiqa")
        updates, seed, dropped, known, pictures = (int(state[name]) for name in _COUNTS)
        metric = bytes(state["metric"].byte().tolist()).decode() or None
        learner, pending = under("learner.", state), under("pending.", state)
        return cls(metric, updates, seed, dropped, bool(known), pictures, learner, pending)


def missing_shapes(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """The keys to lay over a state of ``bands`` with fixed filters. It is sure of those, and so goes on as it would."""
    if "proxy.terms_by_band" not in state or "proxy.shapes" in state:
        return {}
    padded = {name: F.pad(each, (0, SHAPES, 0, SHAPES)) for name, each in state.items() if name.endswith(".covariance")}
    return {"proxy.shapes": torch.zeros(1, SHAPES), **padded}


def _from_version_2(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """There the counts were one tensor, the filter had an optimiser's state, and a batch kept the proxy's estimates."""
    known, updates, dropped, seed = state["counts"].tolist()
    learner = under("moments.", state)
    if "0.covariance" in learner:
        learner = {"covariance": learner["0.covariance"], "noise": learner["0.noise"]}
    pending = under("pending.", state)
    for name in [name for name in pending if re.fullmatch(r"\d+\.estimates", name)]:
        pending[name.replace("estimates", "own")] = torch.tensor(len(pending.pop(name)))
    return StoredLoss(None, updates, seed, dropped, known, ENOUGH_PICTURES if known else 0, learner, pending).tensors()
