"""Starting a job's ranks.

Lightning's own launcher reruns the command line in every rank, so under ``--multirun`` each rank would start the whole
sweep. Here each job spawns its ranks with its finished config, and they end with it.
"""

import logging
import os
import signal
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.process import BaseProcess
from typing import Any

import torch
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException, start_processes

from proxiqa.errors import ProxiqaError, TerminatedError, show_traceback_if_asked, show_warnings_plainly
from proxiqa.training.config.hardware import local_ranks
from proxiqa.training.config.job import Job, outside_rank
from proxiqa.training.run import run

_START_METHOD = "spawn"  # a fork could not use CUDA, which counting the GPUs may have started


def launch(job: Job) -> None:
    rank = outside_rank()
    if rank is None and job.settings.trainer.get("num_nodes", 1) != 1:
        raise ProxiqaError("trainer.num_nodes above 1 needs torchrun or srun to start the ranks")
    ranks = 1 if rank is not None else local_ranks(job.settings.trainer)
    if ranks == 1:
        run(job, rank or 0)
        return
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    errors = torch.multiprocessing.get_context(_START_METHOD).SimpleQueue()
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)  # it remarks on each rank that it ends
    started = start_processes(
        _rank_main, (job, ranks, port, errors), nprocs=ranks, join=False, start_method=_START_METHOD
    )
    assert started is not None
    try:
        with _passing_on_sigterm(started.processes):
            while not started.join():
                pass
    except (ProcessExitedException, ProcessRaisedException) as error:
        if not errors.empty():
            kind, message = errors.get()
            raise kind(message) from error
        if isinstance(error, ProcessRaisedException):
            raise
        raise ProxiqaError(f"a rank died: {error}") from error


@contextmanager
def _passing_on_sigterm(ranks: Sequence[BaseProcess]) -> Iterator[None]:
    """So that the ranks write their checkpoint, and this process lives to say so."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def pass_on(*_: Any) -> None:
        for rank in ranks:
            rank.terminate()

    usual = signal.signal(signal.SIGTERM, pass_on)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual)


def _rank_main(rank: int, job: Job, ranks: int, port: int, errors: Any) -> None:
    place = {"RANK": rank, "LOCAL_RANK": rank, "GROUP_RANK": 0, "WORLD_SIZE": ranks, "LOCAL_WORLD_SIZE": ranks}
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "TORCHELASTIC_RUN_ID": "proxiqa"}
    # As torchrun sets them.
    os.environ.update({name: str(value) for name, value in {**place, **meeting}.items()})
    torch.set_num_threads(max(torch.get_num_threads() // ranks, 1))
    show_warnings_plainly()
    try:
        run(job, rank)
    except (ProxiqaError, OSError) as error:
        show_traceback_if_asked(error)
        errors.put((TerminatedError if isinstance(error, TerminatedError) else ProxiqaError, str(error)))
        raise SystemExit(1) from error
