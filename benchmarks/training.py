"""The cost of a training step, and memory over a run ten times as long."""

import contextlib
import io
import time
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import torch
from common import command, in_process
from compressai.losses import RateDistortionLoss
from compressai.models import ScaleHyperprior

from proxiqa.data.module import ImageData
from proxiqa.training.module import ProxIQA

QUIET = ["logger=csv", "report=false", "data.val_images=0"]


def our_step(steps: int, *overrides: str) -> float:
    """The median time between the ends of two steps of a real run, with its data loading and logging."""
    ends: list[float] = []
    ProxIQA.on_train_batch_end = lambda *_: ends.append(time.perf_counter())
    silence = io.StringIO()
    with TemporaryDirectory() as folder, contextlib.redirect_stdout(silence), contextlib.redirect_stderr(silence):
        in_process("train", *QUIET, f"steps={steps}", f"run_dir={folder}", *overrides)
    return median(np.diff(ends)[2:])


def bare_step(steps: int) -> float:
    """The loop of CompressAI's example, on one batch that is already in memory."""
    network, criterion = ScaleHyperprior(192, 192), RateDistortionLoss(0.01)
    parameters = dict(network.named_parameters())
    auxiliary = torch.optim.Adam([parameters.pop("entropy_bottleneck.quantiles")], 1e-3)
    optimizer = torch.optim.Adam(parameters.values(), 1e-4)
    images = ImageData("sample", 128).sample(8).contiguous()
    ends = []
    for _ in range(steps):
        optimizer.zero_grad()
        auxiliary.zero_grad()
        criterion(network(images), images)["loss"].backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        network.aux_loss().backward()
        auxiliary.step()
        ends.append(time.perf_counter())
    return median(np.diff(ends)[2:])


bare, ours = bare_step(12), our_step(12, "codec=bmshj", "metric=mse")
print(f"bmshj, MSE: bare CompressAI {bare * 1000:.0f} ms, proxiqa {ours * 1000:.0f} ms ({ours / bare:.2f}×)")
plain = our_step(50, "metric=mse")
print(f"lite: MSE {plain * 1000:.0f} ms")
for lag in (0, 1):
    proxied = our_step(50, "metric=vmaf", "proxy=stats", "proxy.warmup=0", f"lag={lag}")
    print(f"  VMAF through proxy=stats with lag={lag}: {proxied * 1000:.0f} ms ({proxied / plain:.2f}×)")

for steps in (40, 400):
    with TemporaryDirectory() as folder:
        small = ["codec=bls", "codec.channels=32", "proxy=paper", "lag=2", "data.batch_size=4", "data.crop=64"]
        _, peak = command("train", *QUIET, *small, f"steps={steps}", f"run_dir={folder}")
    print(f"peak memory of {steps} steps for VMAF: {peak:.0f} MB")
