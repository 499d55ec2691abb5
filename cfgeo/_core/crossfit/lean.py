"""What a plain fit of very many rows does without, to save memory: half the lanes, and a second copy of the rows."""

from dataclasses import dataclass, replace
from typing import Any, cast

from cfgeo._core.arrays import Array, Positions
from cfgeo._core.crossfit.simd.lanes import LANES, NARROW
from cfgeo._core.types import Problem

LEAST_ROWS = 500_000  # with fewer, the libraries take as much memory as the fit
_MOST_COLUMNS = 11  # of the design: those beyond the spare lanes take one more solve for every eight


def is_lean(problem: Problem) -> bool:
    """Other terms need a lane for each of their variances and columns."""
    return len(problem.y) >= LEAST_ROWS and not problem.terms and problem.design.shape[1] <= _MOST_COLUMNS


def lanes_for(problem: Problem) -> int:
    """So many rows can do with fewer simulations and folds."""
    return NARROW if is_lean(problem) else LANES


def reordered(problem: Problem, order: Positions) -> Problem:
    """The rows in that `order`. A lean fit looks up their coordinates and design the few times that it needs them."""
    if not is_lean(problem):
        return problem.take(order)
    narrow = replace(problem, xy=problem.xy[:, :0], design=problem.design[:, :0]).take(order)
    xy, design = (cast(Array, _LookedUp(array, order)) for array in (problem.xy, problem.design))
    return replace(narrow, xy=xy, design=design)


@dataclass(frozen=True)
class _LookedUp:
    """Stands for `array[order]`, to be read by slices of rows or turned into an array."""

    array: Array
    order: Positions

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, rows: slice) -> Array:
        return self.array.take(self.order[rows], axis=0)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[:]
