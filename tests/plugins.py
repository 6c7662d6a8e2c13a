"""What a user might plug in from outside the package, some of it faulty on purpose."""

import os
import signal
from pathlib import Path

import torch
from torch import nn

import proxiqa
from proxiqa.codecs.balle import Bls
from proxiqa.proxies.paper import PaperProxy


def mean_error(reference, distorted):
    return (reference - distorted).abs().mean(dim=(1, 2, 3))


class LinearProxy(proxiqa.Proxy):
    def __init__(self, **training):
        super().__init__(**training)
        self.line = nn.Linear(1, 1)

    def forward(self, reference, distorted):
        return self.line(mean_error(reference, distorted)[:, None])[:, 0]


class Unstable(Bls):
    """Its rate is infinite at every `period`th training step."""

    architecture = "unstable"

    def __init__(self, channels, period):
        super().__init__(channels)
        self.arguments["period"] = period
        self.calls = 0

    def forward(self, images, quality):
        self.calls += self.training
        coded = super().forward(images, quality)
        return coded._replace(bits=coded.bits + torch.inf) if self.calls % self.arguments["period"] == 0 else coded


class Doomed(PaperProxy):
    """Kills its process without warning after DOOM calls."""

    calls = 0

    def forward(self, reference, distorted):
        self.calls += 1
        if self.calls == int(os.environ.get("DOOM", 0)):
            os.kill(os.getpid(), signal.SIGKILL)
        return super().forward(reference, distorted)


def spy_on_ranks():
    """Make every rank record its final weights and its last batch in the folder SPY."""
    from proxiqa.training.module import ProxIQA

    def record(module, outputs, batch, *_):
        state = {"weights": dict(module.named_parameters()), "batch": batch.images, "ranks": module.trainer.world_size}
        torch.save(state, Path(os.environ["SPY"], f"{module.lmbda}-{module.global_rank}.pt"))

    ProxIQA.on_train_batch_end = record


if "SPY" in os.environ:
    spy_on_ranks()
