"""A thread pool for `nogil` kernels.

numba's own `parallel=True` can abort the process when two threads enter it, as they do under Dask or joblib.
Work is cut into pieces that do not depend on the number of threads, so neither do the results.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

from cfgeo._core.control_groups import processor_quotas

T = TypeVar("T")
R = TypeVar("R")

BLOCK = 32_768  # rows: long enough to be worth waking a thread for, and short enough to stay in its cache


def available() -> int:
    """The number of cores that this process may use. A container sees all the host's, but may have time on fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, processor_quotas())])


class Pool:
    """Run pieces of work on `threads` threads (default: every core). Use it in a `with` block."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available()
        self._executor = ThreadPoolExecutor(self.threads - 1, "cfgeo") if self.threads > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)

    def map(self, work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
        """`[work(piece) for piece in pieces]`, in parallel.

        The caller takes pieces too. Were it to wake a thread per core and then wait, the scheduler would often
        put two of them on one core.
        """
        if self._executor is None or len(pieces) < 2:
            return [work(piece) for piece in pieces]
        results: list[Any] = [None] * len(pieces)
        waiting = deque(range(len(pieces)))

        def drain(take: Callable[[], int]) -> None:
            try:
                while (index := _next(take)) is not None:
                    results[index] = work(pieces[index])
            finally:
                waiting.clear()  # after an error or Ctrl-C, the other threads stop too

        helpers = [self._executor.submit(drain, waiting.pop) for _ in range(min(self.threads, len(pieces)) - 1)]
        drain(waiting.popleft)  # each thread keeps to its own end, and so to what its cache holds
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return results

    def blocks(self, work: Callable[[slice], R], count: int, size: int = BLOCK) -> list[R]:
        """Call `work` on consecutive slices of `range(count)`, of equal length and at most `size`."""
        pieces = -(-count // size)
        size = max(1, -(-count // (pieces + pieces % 2))) if pieces > 1 else size
        return self.map(work, [slice(start, min(start + size, count)) for start in range(0, count, size)])


def _next(take: Callable[[], int]) -> int | None:
    try:
        return take()
    except IndexError:
        return None


SERIAL = Pool(1)
