"""Doing many like jobs on all cores, with progress and in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

import torch
from tqdm import tqdm

from proxiqa.runtime.processes import Workers, cores

Item = TypeVar("Item")
Result = TypeVar("Result")


def parallel_map(
    work: Callable[[Item], Result], items: Iterable[Item], total: int | None, label: str, workers: int | None = None
) -> Iterator[Result]:
    """``work`` of each item, in order. Threads will do, since FFmpeg, Pillow and torch release the interpreter lock."""
    workers = workers or cores()
    threads = torch.get_num_threads()
    pending: deque[Future[Result]] = deque()
    pool = Workers(workers, lambda: torch.set_num_threads(1))

    def results() -> Iterator[Result]:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 8 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    try:
        yield from tqdm(results(), label, total, delay=0.5)
    except BaseException:
        pool.abort()
        raise
    finally:
        pool.shutdown()
        torch.set_num_threads(threads)
