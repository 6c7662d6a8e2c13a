"""What a user might plug in from outside the package, some of it faulty on purpose."""

import os
import signal
from pathlib import Path
from unittest import mock

import lightning
import psutil
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

import proxiqa
from proxiqa.codecs.compressai import Bls
from proxiqa.proxies.networks import PaperProxy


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
    """Sends its process the signal DOOM_SIGNAL, or kills it, after DOOM calls."""

    calls = 0

    def forward(self, reference, distorted):
        self.calls += 1
        if self.calls == int(os.environ.get("DOOM", 0)):
            if "DOOM_SIGNAL" not in os.environ:
                os.kill(os.getpid(), signal.SIGKILL)
            for process in (psutil.Process(), *psutil.Process().children(recursive=True)):  # as SLURM does
                process.send_signal(int(os.environ["DOOM_SIGNAL"]))
        return super().forward(reference, distorted)


class Spy(lightning.Callback):
    """Makes every rank record its final weights, its last batch and its last step's broadcasts in a folder."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_start(self, *_):
        self.patch = mock.patch("torch.distributed.broadcast", wraps=torch.distributed.broadcast)
        self.broadcast = self.patch.start()

    def on_train_end(self, *_):
        self.patch.stop()

    def on_train_batch_end(self, trainer, module, outputs, batch, *_):
        module.log("spy/step", float(trainer.global_step), batch_size=1)
        state = {"weights": dict(module.named_parameters()), "batch": batch.images, "ranks": trainer.world_size}
        state["broadcasts"] = self.broadcast.call_count
        self.broadcast.reset_mock()
        torch.save(state, Path(self.folder, f"{module.settings.lmbda}-{module.global_rank}.pt"))


class Wrecker(lightning.Callback):
    """Spoils the weights after a step, as a learning rate that is too high would."""

    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == self.step:
            module.codec.network.g_s[-1].bias.data += 50


def loss_scaler():
    """What 16-mixed is on a GPU."""
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=4))
