"""Running another program with a deadline and leaving nothing behind."""

import atexit
import math
import os
import re
import signal
import subprocess
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import product
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from proxiqa.errors import ProxiqaError

# The status of a program that is killed from outside: by the signal, as a shell reports it, and as FFmpeg does.
_KILLED = (-9, -15, 128 + 9, 128 + 15, 255)
_TRIES = 3
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_thread = threading.local()
#: Each live program, with the pool whose thread used it last.
_running: "dict[subprocess.Popen[bytes], Workers | None]" = {}


def cores(ranks: int = 1) -> int:
    """The cores that this process may use, or its share of them if it is one of ``ranks`` that it starts.

    It heeds the affinity, a cgroup's quota and SLURM's grant, which the ranks of ``torchrun`` or ``srun`` share.
    """

    def count(name: str, usual: float = math.inf) -> float:
        found = re.match(r"[1-9]\d*", os.environ.get(name, ""))  # SLURM writes four tasks on two nodes as 4(x2)
        return int(found[0]) if found else usual

    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = count("SLURM_CPUS_PER_TASK", count("SLURM_CPUS_ON_NODE") / count("SLURM_STEP_TASKS_PER_NODE", 1))
    return max(int(min(own, granted, _quota()) / count("LOCAL_WORLD_SIZE", ranks)), 1)


def _quota() -> float:
    """The tightest limit, in cores, of this process's cgroup and those above it, in either version of cgroups."""
    folders, limits = [_CGROUPS, _CGROUPS / "cpu"], [math.inf]
    with suppress(OSError):
        for controllers, path in re.findall(r"^\d+:(|cpu|cpu,cpuacct):/(.*)", _OWN_CGROUPS.read_text(), re.MULTILINE):
            folders += [_CGROUPS / controllers / each for each in (Path(path), *Path(path).parents)]
    for folder, names in product(folders, (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            limits += [math.ceil(quota / period)] if quota > 0 else []
    return min(limits)


def _kill(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)  # the group, since the program may be a wrapper script
        else:
            process.kill()


@atexit.register
def _kill_all() -> None:
    for process in list(_running):
        _kill(process)


class Workers(ThreadPoolExecutor):
    """A pool of threads that knows the programs which they run. Each thread first calls ``initializer``."""

    def __init__(self, count: int, initializer: Callable[[], None] = lambda: None) -> None:
        def begin() -> None:
            _thread.pool = pool
            initializer()

        pool = weakref.ref(self)  # so that the threads end when the pool is dropped
        super().__init__(count, initializer=begin)
        self.aborted = False

    @staticmethod
    def current() -> "Workers | None":
        """The pool to which this thread belongs."""
        return _thread.pool() if hasattr(_thread, "pool") else None

    def abort(self) -> None:
        """Drop the work that waits, and end this pool's programs and no others."""
        self.aborted = True
        self.shutdown(wait=False, cancel_futures=True)
        for process, owner in list(_running.items()):
            if owner is self:
                _kill(process)


@contextmanager
def _started(
    arguments: Sequence[str], name: str, folder: Path | None, stderr: Any, stdin: int = subprocess.DEVNULL
) -> Iterator[subprocess.Popen[bytes]]:
    """A program that does not outlive the block."""
    try:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=stderr,
            start_new_session=True,
        )
    except OSError as error:
        raise ProxiqaError(f"cannot start {name} ({arguments[0]}): {error.strerror}") from error
    _running[process] = owner = Workers.current()
    with process:
        try:
            if owner and owner.aborted:
                raise ProxiqaError(f"{name} was stopped")
            yield process
        finally:
            del _running[process]
            if process.returncode is None:
                _kill(process)


def _overdue(name: str, timeout: float) -> ProxiqaError:
    return ProxiqaError(f"{name} gave no answer in {timeout:g} s and was stopped")


def _failed(name: str, code: int, complaints: bytes) -> ProxiqaError:
    ending = f"was killed by signal {-code}" if code < 0 else f"failed with exit status {code}"
    lines = complaints.decode(errors="replace").strip().splitlines()
    said = " … ".join(line[:200] for line in lines[:1] + lines[1:][-1:])  # FFmpeg's cause is first, Python's last
    return ProxiqaError(f"{name} {ending}: {said}" if said else f"{name} {ending}")


def run(arguments: Sequence[str], *, name: str, timeout: float, folder: Path | None = None) -> bytes:
    """Run a program without a shell and return its standard output. Errors call it ``name``."""
    for _ in range(_TRIES):
        with _started(arguments, name, folder, subprocess.PIPE) as process:
            try:
                output, complaints = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                raise _overdue(name, timeout) from None
        # A long run must outlive the kernel's killer of large processes, and SLURM's SIGTERM to all processes of a job.
        if process.returncode not in _KILLED:
            break
    if process.returncode:
        raise _failed(name, process.returncode, complaints)
    return output


@contextmanager
def stream(
    arguments: Sequence[str], *, name: str, timeout: float, remarks: list[str], folder: Path | None = None
) -> Iterator[Callable[[int], bytes]]:
    """Run a program for a block that reads its output piece by piece, to its end. Each piece has the deadline.

    After the block, ``remarks`` has the lines of its standard error.
    """
    with TemporaryFile() as complaints, _started(arguments, name, folder, complaints) as process:

        def read(count: int) -> bytes:
            assert process.stdout is not None
            watchdog = threading.Timer(timeout, _kill, [process])
            watchdog.start()
            try:
                data = process.stdout.read(count)
                if len(data) < count:
                    process.wait()
            finally:
                late = not watchdog.is_alive()
                watchdog.cancel()
            if late:
                raise _overdue(name, timeout)
            if process.returncode:
                complaints.seek(0)
                raise _failed(name, process.returncode, complaints.read())
            return data

        try:
            yield read
        finally:
            complaints.seek(0)
            remarks += complaints.read().decode(errors="replace").splitlines()


class Conversation:
    """A program that stays alive, and answers each request on its standard output. It ends with its input."""

    def __init__(self, arguments: Sequence[str], name: str) -> None:
        self._life = ExitStack()
        self._process = self._life.enter_context(_started(arguments, name, None, subprocess.DEVNULL, subprocess.PIPE))

    @property
    def owner(self) -> Workers | None:
        """The pool whose thread asked last."""
        return _running[self._process]

    def ask(self, request: bytes, ending: bytes, timeout: float) -> bytes | None:
        """The answer up to its ``ending``, or None if the program died or was too slow."""
        assert self._process.stdin and self._process.stdout
        _running[self._process] = Workers.current()
        watchdog, answer = threading.Timer(timeout, _kill, [self._process]), b""
        watchdog.start()
        try:
            self._process.stdin.write(request)
            self._process.stdin.flush()
            while not answer.endswith(ending):
                if not (piece := os.read(self._process.stdout.fileno(), 1 << 16)):
                    return None
                answer += piece
        except OSError:
            return None
        finally:
            watchdog.cancel()
        return answer

    def close(self) -> None:
        with suppress(OSError):  # a broken pipe
            self._life.close()
        self._process.wait()
