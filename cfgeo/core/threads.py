"""A thread pool for `nogil` kernels.

numba's own `parallel=True` can abort the process when two threads enter it, as they do under Dask or joblib.
Work is cut into pieces that do not depend on the number of threads, so neither do the results.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

T = TypeVar("T")
R = TypeVar("R")

BLOCK = 32_768


def available() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    """Run pieces of work on `threads` threads (default: every core). Use it in a `with` block."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available()
        self._executor = ThreadPoolExecutor(self.threads, "cfgeo") if self.threads > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)

    def map(self, work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
        """`[work(piece) for piece in pieces]`, in parallel."""
        if self._executor is None or len(pieces) < 2:
            return [work(piece) for piece in pieces]
        return list(self._executor.map(work, pieces))

    def blocks(self, work: Callable[[slice], R], count: int, size: int = BLOCK) -> list[R]:
        """Call `work` on consecutive slices of `range(count)`."""
        return self.map(work, [slice(start, min(start + size, count)) for start in range(0, count, size)])


SERIAL = Pool(1)
