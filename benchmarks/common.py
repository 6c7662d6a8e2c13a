"""What the benchmarks share."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from proxiqa.cli import main

# A child's peak memory starts at its parent's, so a small process stands between the benchmark and the command.
_PEAK = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_maxrss)
sys.exit(bool(status))
"""


def side_by_side(
    contenders: dict[str, Callable[[], object]], rounds: int, typical: Callable = median
) -> dict[str, float]:
    """The ``typical`` seconds of each. They take turns, so that a slow spell of the machine hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - start)
    return {name: typical(seconds[1:]) for name, seconds in times.items()}


def command(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of one ``proxiqa`` command."""
    start = time.perf_counter()
    words = [sys.executable, "-m", "proxiqa", *map(str, arguments)]
    done = subprocess.run([sys.executable, "-S", "-c", _PEAK, *words], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"failed: {' '.join(words)}")
    return time.perf_counter() - start, int(done.stdout.split()[-1]) / 1000


def in_process(*arguments: object) -> None:
    """Run one ``proxiqa`` command here."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as ending:
        if ending.code:
            raise


def train_once(run: Path, *overrides: str) -> None:
    """Train or resume ``run`` unless it is finished, and leave the standard output to the benchmark's table."""
    if not (run / "model.safetensors").exists():
        with contextlib.redirect_stdout(sys.stderr):
            in_process("train", f"run_dir={run}", "resume=auto", *overrides)
