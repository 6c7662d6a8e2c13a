"""The cost of a training step, and memory over a run ten times as long. Arguments go to the runs for VMAF."""

import sys
from collections.abc import Callable
from statistics import fmean
from tempfile import TemporaryDirectory

import torch
from common import command, side_by_side
from compressai.losses import RateDistortionLoss
from compressai.models import ScaleHyperprior
from turns import stepper

from proxiqa.data.module import ImageData


def bare_stepper(device: str = "cpu") -> Callable[[], None]:
    """The loop of CompressAI's example, on one batch that is already in memory."""
    network, criterion = ScaleHyperprior(192, 192).to(device), RateDistortionLoss(0.01)
    parameters = dict(network.named_parameters())
    auxiliary = torch.optim.Adam([parameters.pop("entropy_bottleneck.quantiles")], 1e-3)
    optimizer = torch.optim.Adam(parameters.values(), 1e-4)
    images = ImageData("sample", 128).sample(8).contiguous().to(device)

    def step() -> None:
        optimizer.zero_grad()
        auxiliary.zero_grad()
        criterion(network(images), images)["loss"].backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        network.aux_loss().backward()
        auxiliary.step()

    return step


def compare(title: str, rounds: int, **contenders: Callable[[], None]) -> None:
    times = side_by_side(contenders, rounds, fmean)  # not the median, since a proxy learns at every other step
    first = next(iter(times.values()))
    print(title, *(f"{name} {seconds * 1000:.0f} ms ({seconds / first:.2f}×)" for name, seconds in times.items()))


def vmaf_against_mse(codec: str) -> None:
    vmaf = ["metric=vmaf", "proxy.warmup=2", *sys.argv[1:]]
    with stepper(codec, "metric=mse") as plain, stepper(codec, *vmaf) as proxied:
        compare(f"{codec}:", 50, mse=plain, vmaf=proxied)


if __name__ == "__main__":
    vmaf_against_mse("codec=lite")
    vmaf_against_mse("codec=standard")
    with stepper("codec=bmshj", "codec.start=random", "metric=mse") as ours:
        compare("codec=bmshj, for MSE with Adam:", 12, compressai=bare_stepper(), proxiqa=ours)
    for steps in (40, 400):
        with TemporaryDirectory() as folder:
            small = ["codec=bls", "codec.channels=32", "proxy=published", "lag=2", "data.batch_size=4", "data.crop=64"]
            _, peak = command("train", "logger=csv", "report=false", *small, f"steps={steps}", f"run_dir={folder}")
        print(f"peak memory of {steps} steps for VMAF: {peak:.0f} MB")
