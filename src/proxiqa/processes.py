"""Running another program with a deadline and leaving nothing behind."""

import atexit
import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from proxiqa.errors import ProxiqaError

_running: set[subprocess.Popen[bytes]] = set()


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _kill(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)  # the group, since the program may be a wrapper script
        else:
            process.kill()


@atexit.register
def kill_children() -> None:
    """End every program that any thread is waiting for."""
    for process in list(_running):
        _kill(process)


def run(arguments: Sequence[str], *, name: str, timeout: float, folder: Path | None = None) -> bytes:
    """Run a program without a shell and return its standard output. Errors call it ``name``."""
    try:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
    except OSError as error:
        raise ProxiqaError(f"cannot start {name} ({arguments[0]}): {error.strerror}") from error
    _running.add(process)
    with process:
        try:
            output, complaints = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            _kill(process)
            raise ProxiqaError(f"{name} gave no answer in {timeout:g} s and was stopped") from None
        except BaseException:
            _kill(process)
            raise
        finally:
            _running.discard(process)
    if process.returncode:
        code = process.returncode
        ending = f"was killed by signal {-code}" if code < 0 else f"failed with exit status {code}"
        lines = complaints.decode(errors="replace").strip().splitlines()
        said = " … ".join(line[:200] for line in lines[:1] + lines[1:][-1:])  # FFmpeg's cause is first, Python's last
        raise ProxiqaError(f"{name} {ending}: {said}" if said else f"{name} {ending}")
    return output
