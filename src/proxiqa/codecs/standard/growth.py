"""A wider or deeper ``standard`` that starts by doing just what a trained one does.

New units keep their fresh weights, and the trained units give them a weight of 0. A new block is the identity, as in
Net2Net (Chen, Goodfellow and Shlens 2016).
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

#: The layers that change the stride, with the positions that their outputs and their inputs each hold side by side.
_POSITIONS = {"down": (1, 4), "up": (4, 1), "context.expand.2": (4, 1), "context.expand_again": (4, 1)}
_STAGES = ("encoder_4", "encoder_8", "decoder_8", "decoder_4")


def contains(larger: Mapping[str, Any], smaller: Mapping[str, Any]) -> bool:
    """Whether these arguments give the same latents, and networks that are nowhere smaller."""
    return (
        all(larger[name] == smaller[name] for name in ("groups", "hyper"))
        and all(new >= old for name in _STAGES for new, old in zip(larger[name], smaller[name]))
        and larger["context"] >= smaller["context"]
    )


@torch.no_grad()
def grow_into(larger: nn.Module, trained: nn.Module) -> None:
    state = larger.state_dict()
    parameters = dict(trained.named_parameters())
    for name, old in trained.state_dict().items():
        if name not in parameters:
            state[name] = old
            continue
        outputs, inputs = _POSITIONS.get(name.rpartition(".")[0], (1, 1))
        if old.ndim == 1:
            state[name].view(outputs, -1)[:, : len(old) // outputs] = old.view(outputs, -1)
            continue
        new, old = (each.unflatten(0, (outputs, -1)).unflatten(2, (inputs, -1)) for each in (state[name], old))
        new[:, : old.shape[1]] = 0
        new[:, : old.shape[1], :, : old.shape[3]] = old
    larger.load_state_dict(state)
