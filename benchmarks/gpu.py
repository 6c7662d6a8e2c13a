"""Everything that needs a GPU, in one table: the tests marked `cuda`, and the speed of `bmshj` on 8 crops of 128.

    python benchmarks/gpu.py [--only tests|speed] [--rehearse]

CompressAI's loop has its batch on the GPU already; our runs load their data and log, with `trainer.cuda_graph=true`.
`--rehearse` runs a few small steps on the CPU, which checks this script and measures nothing. The exit status is 1 if a
row misses its target.
"""

import argparse
import os
import subprocess
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import lightning
import torch
from launches import LATE, train
from torch._dynamo.utils import counters
from training import bare_stepper

from proxiqa.reports.tables import markdown
from proxiqa.runtime.processes import cores

Row = tuple[str, str, str, bool | None]  # what, measured, the target, and whether that is met
MINUTES, MOST_WAITING = 8, 0.05
#: For each metric, the least multiple of the speed of CompressAI's loop, with `compile=true`.
TARGETS = {"mse": 2, "vmaf": 1}


def now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


class Stopwatch(lightning.Callback):
    """Notes the time and the wait for labels after the first fifth of the steps, and after the last."""

    def __init__(self) -> None:
        Stopwatch.marks = []

    def on_train_batch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: object) -> None:
        if trainer.global_step in (trainer.max_steps // 5, trainer.max_steps):
            self.marks.append((trainer.global_step, now(), module.loss.labeller.waited))


def tests(rehearse: bool) -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "pytest", "-q", "--tb=short", f"--junitxml={folder}/tests.xml", "tests/cuda"]
        environment = {**os.environ, "PROXIQA_REHEARSE": "1" * rehearse}
        status = subprocess.run(words, cwd=Path(__file__).parents[1], env=environment, stdout=sys.stderr).returncode
        if status > 1:
            raise SystemExit(f"pytest could not run the tests: exit status {status}")
        for case in ElementTree.parse(f"{folder}/tests.xml").iter("testcase"):
            fault = next((each.tag for each in case if each.tag in ("failure", "error", "skipped")), None)
            name = case.get("name").removeprefix("test_").replace("_", " ")
            yield name, f"{fault or 'passed'} in {float(case.get('time')):.0f} s", "passes", not fault


def speeds(rehearse: bool) -> Iterator[Row]:
    steps, step = 5 if rehearse else 500, bare_stepper("cpu" if rehearse else "cuda")
    torch.backends.cudnn.benchmark = True  # as our runs have it
    for count in (steps // 5, steps - steps // 5):
        start = now()
        for _ in range(count):
            step()
        theirs = count / (now() - start)
    yield "CompressAI's loop for MSE", f"{theirs:.3g} steps/s", "", None
    job = ["codec=bmshj", LATE, "callbacks.stopwatch._target_=__main__.Stopwatch", f"steps={steps}", "proxy.every=8"]
    job += ["trainer.cuda_graph=true"]
    job += ["codec.channels=8", "trainer.accelerator=cpu", "proxy.warmup=2"] if rehearse else ["proxy.warmup=30"]
    for compiled, metric in ((compiled, metric) for compiled in (False, True) for metric in TARGETS):
        name, least = f"{metric}, compile={str(compiled).lower()}", TARGETS[metric]
        counters.clear()
        try:
            with torch.compiler.set_stance(force_backend="aot_eager" if rehearse else None):
                train(*job, f"metric={metric}", f"compile={compiled}")
        except (Exception, SystemExit):  # the other rows are still worth having
            traceback.print_exc()
            yield name, "failed", "runs", False
            continue
        count, seconds, waited = (last - first for first, last in zip(*Stopwatch.marks))
        ratio = count / seconds / theirs
        target = (f"{least}×", ratio >= least) if compiled else ("", None)
        yield name, f"{count / seconds:.3g} steps/s, {ratio:.2f}×", *target
        if metric != "mse":
            share = waited / seconds
            yield f"{name}: waiting for labels", f"{share:.1%}", f"under {MOST_WAITING:.0%}", share < MOST_WAITING
        if compiled:
            graphs = counters["stats"]["unique_graphs"]
            yield f"{name}: graphs", str(graphs), "1", graphs == 1


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=["tests", "speed"])
    parser.add_argument("--rehearse", action="store_true")
    options, start, rows = parser.parse_args(), time.perf_counter(), []
    if not (options.rehearse or torch.cuda.is_available()):
        raise SystemExit("torch sees no GPU; --rehearse tries this script on the CPU")
    for name, part in (("tests", tests), ("speed", speeds)):
        for row in part(options.rehearse) if options.only in (None, name) else ():
            rows.append(row)
            print(*row, sep=" | ", file=sys.stderr, flush=True)
    minutes = (time.perf_counter() - start) / 60
    rows.append(("this check", f"{minutes:.1f} min", f"under {MINUTES} min", minutes < MINUTES))
    machine = "a rehearsal, which measures nothing" if options.rehearse else torch.cuda.get_device_name()
    verdicts = {True: "yes", False: "NO", None: ""}
    header = [f"{machine}; {cores()} cores, torch {torch.__version__}", "measured", "target", "met"]
    print(markdown(header, [[*row[:3], verdicts[row[3]]] for row in rows]))
    return any(row[3] is False for row in rows)


if __name__ == "__main__":
    sys.exit(main())
