"""What a steady step asks of a GPU: operators that are not views, waits of the host, and copies.

    python benchmarks/launches.py [--only WORD] [--lines N] [OVERRIDE...]
    python benchmarks/launches.py --graphs [--only WORD] [OVERRIDE...]

Each figure is a mean over steps 21 to 60, of which none is logged. Without a GPU the runs are on the tests' emulated
device, which takes the same code paths. Operators in other threads are not seen; those only run on the CPU.

`--graphs` counts instead the graphs that `compile=true` traces in 200 steps with a validation, and their breaks.
"""

import argparse
import contextlib
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import lightning
import torch
from common import in_process
from torch._dynamo.utils import counters
from training import bare_stepper

from proxiqa.codecs.standard import Standard
from proxiqa.reports.tables import markdown

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from counting import KINDS, OPERATOR, Counter, CountSteps

FIRST, STEPS = 21, 40
LATE = "callbacks.late._target_=launches.Late"
RUNS = {
    "bmshj, MSE, first 500 steps": "codec=bmshj metric=mse",
    "bmshj, MSE": f"codec=bmshj metric=mse {LATE}",
    "bmshj, MSE, random start and Adam": "codec=bmshj metric=mse codec.start=random",
    "bmshj, VMAF, one batch in 8": f"codec=bmshj metric=vmaf proxy.every=8 {LATE}",
    "bmshj, VMAF, one batch in 8, first 500 steps": "codec=bmshj metric=vmaf proxy.every=8",
    "bmshj, MS-SSIM, one batch in 8": f"codec=bmshj metric=msssim proxy.every=8 {LATE}",
    "bmshj, VMAF, one batch in 2": f"codec=bmshj metric=vmaf proxy.every=2 {LATE}",
    "standard, MSE": "codec=standard metric=mse",
    "standard, VMAF, one batch in 8": "codec=standard metric=vmaf proxy.every=8",
}


class Late(lightning.Callback):
    """Tells the codec that its first steps are over, in which a transform start leaves channels out."""

    def on_train_batch_start(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: object) -> None:
        if not trainer.global_step:
            module.codec.on_training_step(10**6)


def count_compressai(device: str) -> Counter:
    step = bare_stepper(device)
    step()
    with Counter() as counter:
        step()
    return counter


def train(*overrides: str) -> None:
    with TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        in_process("train", "logger=csv", "report=false", "data.val_images=0", f"run_dir={folder}", *overrides)


def count_ours(overrides: list[str]) -> Counter:
    counted = ["callbacks.count._target_=counting.CountSteps", f"callbacks.count.first={FIRST}", "proxy.warmup=2"]
    train(*counted, "log_every=1000", "checkpoint_every=1000", f"steps={FIRST + STEPS}", *overrides)
    return CountSteps.counter


def count_graphs(overrides: list[str]) -> tuple[int, int]:
    """Of the whole step, as a GPU compiles it."""
    torch.compiler.reset()
    counters.clear()
    with torch.compiler.set_stance(force_backend="eager"), mock.patch.object(Standard, "compile_for_cpu", lambda _: 0):
        train("compile=true", "steps=200", "val_every=100", "data.val_images=1", "proxy.warmup=2", *overrides)
    return counters["stats"]["unique_graphs"], counters["graph_break"].total()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--only", default="", help="the runs whose name has this word")
    parser.add_argument("--lines", type=int, default=0, help="name the N busiest lines of source for each figure")
    parser.add_argument("--graphs", action="store_true")
    options = parser.parse_intermixed_args()
    runs = {name: [*own.split(), *options.overrides] for name, own in RUNS.items() if options.only in name}
    if options.graphs:
        print(markdown(["", "graphs", "breaks"], [[name, *map(str, count_graphs(own))] for name, own in runs.items()]))
        return
    device, there = "cuda", []
    if not torch.cuda.is_available():
        import second_device

        device, there = second_device.DEVICE.type, second_device.OVERRIDES
    means = {"CompressAI's loop": [each.total() for each in count_compressai(device).seen.values()]}
    for name, own in runs.items():
        seen = count_ours([*there, *own]).seen
        means[name] = [each.total() / STEPS for each in seen.values()]
        for kind in KINDS:
            for (place, operator), count in seen[kind].most_common(options.lines):
                print(f"{name}: {kind}: {count / STEPS:.2f} {operator} at {place}", file=sys.stderr)
    theirs = means["CompressAI's loop"][0]
    rows = [
        [name, f"{row[0]:.0f} ({row[0] / theirs:.2f}×)", *(f"{x:.3g}" for x in row[1:])] for name, row in means.items()
    ]
    print(markdown([f"on {device}", OPERATOR, *KINDS[1:]], rows))


if __name__ == "__main__":
    main()
