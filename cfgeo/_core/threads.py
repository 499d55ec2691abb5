"""A thread pool for `nogil` kernels.

numba's own `parallel=True` can abort the process when two threads enter it, as they do under Dask or joblib.
Work is cut into pieces that do not depend on the number of threads, so neither do the results.
"""

import math
import os
import sys
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from threading import Lock
from types import ModuleType
from typing import Any, Self, TypeVar

import numpy as np

from cfgeo._core.arrays import Ints
from cfgeo._core.control_groups import processor_quotas

T = TypeVar("T")
R = TypeVar("R")

BLOCK = 32_768  # rows: long enough to be worth waking a thread for, and short enough to stay in its cache
SITES_PER_BLOCK = 8192  # evaluating a field costs far more per row than arithmetic does, so its blocks are smaller
_LOAD = Path("/proc/loadavg")


def available() -> int:
    """The number of cores that this process may use. A container sees all the host's, but may have time on fewer."""
    return math.ceil(_allowance())


def _allowance() -> float:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *processor_quotas()])


def _are_spare(cores: int) -> bool:
    """Whether that many whole cores are ours, and idle now but for this thread. Only Linux tells."""
    try:
        running = int(_LOAD.read_text().split()[3].split("/")[0])
    except (OSError, ValueError, IndexError):
        return False
    return sys.platform == "linux" and cores <= min(_allowance(), (os.cpu_count() or 1) - running + 1)


class Pool:
    """Run pieces of work on `threads` threads (default: every core). Use it in a `with` block.

    Between pieces the threads spin briefly before they sleep, if no other task wants their cores.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available()
        self._executor = ThreadPoolExecutor(self.threads - 1, "cfgeo") if self.threads > 1 else None
        self._may_spin = self.threads > 1 and _are_spare(self.threads)
        self._calls = np.zeros(1, np.int64)  # each one ends the spinning that followed the last

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._executor is not None:
            self._calls += 1
            self._executor.shutdown(cancel_futures=True)

    def map(self, work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
        """`[work(piece) for piece in pieces]`, in parallel. A piece may itself use the pool.

        The caller takes pieces too. Were it to wake a thread per core and then wait, the scheduler would often
        put two of them on one core.
        """
        if self._executor is None or len(pieces) < 2:
            return [work(piece) for piece in pieces]
        job = _Job(work, pieces)
        call = int(self._calls[0]) + 1
        count = min(self.threads, len(pieces)) - 1
        helpers = [_Helper(job, self._calls, call, self._may_spin) for _ in range(count)]
        futures = [self._executor.submit(helper.run) for helper in helpers]
        self._calls[0] = call
        job.drain(job.waiting.popleft)  # each thread keeps to its own end, and so to what its cache holds
        for helper, future in zip(helpers, futures, strict=True):
            if not future.cancel():
                helper.wait()
        if job.errors:
            raise job.errors[0]
        return job.results

    def both(self, one: Callable[[], T], other: Callable[[], R], rows: int) -> tuple[T, R]:
        """The results of two tasks, which run side by side if they have enough `rows` to be worth it."""
        tasks: list[Callable[[], Any]] = [one, other]
        first, second = (self if rows > BLOCK else SERIAL).map(lambda task: task(), tasks)
        return first, second

    def blocks(self, work: Callable[[slice], R], count: int, size: int = BLOCK) -> list[R]:
        """Call `work` on consecutive slices of `range(count)`, of equal length and at most `size`."""
        pieces = -(-count // size)
        size = max(1, -(-count // (pieces + pieces % 2))) if pieces > 1 else size
        return self.map(work, [slice(start, min(start + size, count)) for start in range(0, count, size)])


class _Job:
    """The pieces of one `Pool.map`."""

    def __init__(self, work: Callable[[Any], Any], pieces: Sequence[Any]) -> None:
        self._work = work
        self._pieces = pieces
        self.waiting = deque(range(len(pieces)))
        self.results: list[Any] = [None] * len(pieces)
        self.errors: list[BaseException] = []

    def drain(self, take: Callable[[], int]) -> None:
        try:
            while (index := _next(take)) is not None:
                self.results[index] = self._work(self._pieces[index])
        except BaseException as error:
            self.waiting.clear()  # after an error or Ctrl-C, the other threads stop too
            self.errors.append(error)


class _Helper:
    """Another thread's part in a job. If it `spins`, it then stays awake for the call after this `call`."""

    def __init__(self, job: _Job, calls: Ints, call: int, spins: bool) -> None:
        self._job = job
        self._calls = calls
        self._call = call
        self._spins = spins
        self._is_done = np.zeros(1, np.int64)
        self._working = Lock()
        self._working.acquire()

    def run(self) -> None:
        self._job.drain(self._job.waiting.pop)
        del self._job  # it may hold large arrays
        self._working.release()
        if self._spins:
            _spinning().rest(self._is_done, self._calls, self._call + 1)

    def wait(self) -> None:
        if self._spins and self._working.locked():
            _spinning().wait(self._is_done)
        self._working.acquire()


@cache
def _spinning() -> ModuleType:
    from cfgeo._core import spinning  # numba is slow to load, and some callers have no other use for it

    return spinning


def _next(take: Callable[[], int]) -> int | None:
    try:
        return take()
    except IndexError:
        return None


SERIAL = Pool(1)
