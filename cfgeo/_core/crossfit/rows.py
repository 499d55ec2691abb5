"""The rows in the solver's order: their folds, and their division among threads.

Rows are cut into chunks of a fixed length, and a thread takes a span of whole chunks. Every sum is taken by chunk and
then added up in order, so no result depends on the number of threads.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cfgeo._core import heap
from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import CHUNK, LANES, Lanes
from cfgeo._core.threads import Pool

T = TypeVar("T")


def fold_count(width: int) -> int:
    """With the fit on all rows the folds take half the lanes, and leave the others to the covariates."""
    return max(width // 2 - 1, _LEAST_FOLDS)


_LEAST_FOLDS = 4  # with fewer, a prediction from the other folds is too unlike that of the whole fit
FOLDS = fold_count(LANES)
EVERY_LANE = np.ones((FOLDS, LANES), np.float32)
"""The mask under which every fold counts in every lane."""
LEAVE_OUT = EVERY_LANE - np.eye(FOLDS, LANES, 1, np.float32)
"""The mask that leaves fold k out of lane k + 1."""

_CHUNKS_PER_THREAD = 2  # with fewer, waking a thread costs more than it saves
_SPAN_SIZES = (8, 3, 1)  # a thread's spans shrink, so that the threads finish together


class Span:
    """Consecutive chunks, for one thread to work on."""

    def __init__(self, first: int, last: int, count: int) -> None:
        self.chunks = slice(first, last)
        self.ends = (first * CHUNK, min(last * CHUNK, count))
        self.rows = slice(*self.ends)


class Rows:
    """What all terms share: the number of rows, the fold of each, the threads, and how many lanes are in use."""

    def __init__(self, fold: NDArray[np.uint8], pool: Pool, width: int = LANES) -> None:
        self.fold = fold
        self.width = width
        self.folds = fold_count(width)
        self.pool = pool
        self.count = len(fold)
        self.chunks = -(-self.count // CHUNK)
        self.edges = np.minimum(np.arange(self.chunks + 1) * CHUNK, self.count)  # of the chunks
        self.ones = np.ones(self.count, np.float32)
        self.spans = [Span(first, last, self.count) for first, last in self.share_out(self.edges)]

    def each(self, work: Callable[[Span], T]) -> list[T]:
        """Do `work` on every span at once."""
        return self.pool.map(work, self.spans)

    def zeros(self) -> Lanes:
        """New lanes for these rows. The threads clear them, and so share the cost of fresh memory."""
        self.tidy()
        values = lanes.empty(self.count, self.width)
        self.fill(0, values)
        return values

    def tidy(self) -> None:
        """If memory is so short that the lanes are narrow, give back what has been freed."""
        if self.width < LANES:
            heap.trim()

    def fill(self, value: float, *arrays: Lanes) -> None:
        def work(span: Span) -> None:
            for array in arrays:
                array[span.rows].fill(value)

        self.each(work)

    def write(self, values: Lanes, used: Iterable[int], columns: Floats) -> None:
        """Put the rows of `columns` into the `used` lanes of `values`."""

        def work(span: Span) -> None:
            for lane, column in zip(used, columns, strict=True):
                values[span.rows, lane] = column[span.rows]

        self.each(work)

    def read(self, values: Lanes, used: Iterable[int], columns: Floats) -> None:
        """Copy the `used` lanes of `values` to the rows of `columns`."""

        def work(span: Span) -> None:
            for lane, column in zip(used, columns, strict=True):
                column[span.rows] = values[span.rows, lane]

        self.each(work)

    def share_out(self, work: Array) -> list[tuple[int, int]]:
        """Cut the chunks into spans, given the cumulative work before each chunk and after the last."""
        threads = min(self.pool.threads, self.chunks // _CHUNKS_PER_THREAD)
        if threads < 2:
            return [(0, self.chunks)]
        callers = _SPAN_SIZES  # the caller starts at the front, and the other threads at the back
        others = np.repeat(_SPAN_SIZES[::-1], threads - 1)
        ends = np.cumsum([0, *callers, *others])
        cuts = np.interp(ends / ends[-1] * work[-1], work, np.arange(len(work)))
        return list(pairwise(np.unique(np.rint(cuts).astype(int)).tolist()))


def own_fold(values: Lanes, fold: NDArray[np.uint8]) -> Floats:
    """Each row's value in the lane that leaves its fold out."""
    return values.ravel()[np.arange(1, values.size, values.shape[1]) + fold]
