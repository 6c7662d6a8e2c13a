"""Training runs in processes of their own, which take one step each in turn."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import lightning


class Wait(lightning.Callback):
    """Says that a step is done, and waits to be asked for the next."""

    def on_train_batch_end(self, *_: object) -> None:
        print(flush=True)
        if not sys.stdin.readline():
            raise SystemExit


@contextmanager
def stepper(*overrides: str) -> Iterator:
    """A function that makes a real run take one step, with its data loading and logging."""
    with TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "proxiqa", "train", "logger=csv", "steps=100000", "checkpoint_every=100000"]
        words += ["callbacks.wait._target_=turns.Wait", f"run_dir={folder}", *overrides]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(words, cwd=Path(__file__).parent, bufsize=0, **pipes) as run:

            def step() -> None:
                run.stdin.write(b"\n")
                if not run.stdout.readline():
                    raise SystemExit(f"failed: {' '.join(words)}")

            run.stdout.readline()
            yield step
