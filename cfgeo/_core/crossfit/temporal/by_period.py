"""A term in time on its own copy of the rows, which is in order of period.

The solver's rows are in order of place, where those of one period lie all over the memory. Copying them once for all
scales is three times faster than fetching them for each.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.protocol import Errors, Finished
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import Lanes, load, store
from cfgeo._core.crossfit.temporal.memory import MemoryVariances
from cfgeo._core.crossfit.temporal.strata import Stratum
from cfgeo._core.crossfit.temporal.term import Filters, SeriesTerm
from cfgeo._core.jit import kernel


class Copy:
    """The solver's `rows`, taken in that `order`."""

    def __init__(self, rows: Rows, order: Ints) -> None:
        self.rows = Rows(rows.fold[order], rows.pool)
        self.order = order
        self._values = lanes.empty(rows.count)

    def of(self, values: Lanes) -> Lanes:
        self.rows.each(lambda span: _fetch(*span.ends, self.order, values, self._values))
        return self._values

    @contextmanager
    def editing(self, values: Lanes) -> Iterator[Lanes]:
        yield self.of(values)
        self.rows.each(lambda span: _put_back(*span.ends, self.order, self._values, values))

    def restored(self, values: Floats) -> Floats:
        """With the rows, which are its last axis, in the solver's order again."""
        out = np.empty_like(values)
        out[..., self.order] = values
        return out


@dataclass(frozen=True)
class _CopiedFilters(Filters):
    copy: Copy

    def down(self, values: Lanes, keep: bool = False) -> None:
        if self.stages:
            with self.copy.editing(values) as own:
                super().down(own, keep)

    def up(self, values: Lanes) -> None:
        if self.stages:
            with self.copy.editing(values) as own:
                super().up(own)


class ByPeriod(SeriesTerm):
    """Its strata lie on the rows of the `copy`."""

    def __init__(
        self, name: str, strata: Sequence[Stratum], variances: MemoryVariances, copy: Copy, rng: np.random.Generator
    ) -> None:
        super().__init__(name, strata, variances, copy.rows, rng)
        self._copy = copy

    def gather(self, values: Lanes) -> None:
        super().gather(self._copy.of(values))

    def blend(self, values: Lanes, sign: float = 1.0) -> None:
        with self._copy.editing(values) as own:
            super().blend(own, sign)

    def blend_parts(self, values: Lanes, lanes: Array) -> None:
        with self._copy.editing(values) as own:
            super().blend_parts(own, lanes)

    def simulate(self, values: Lanes) -> None:
        with self._copy.editing(values) as own:
            super().simulate(own)

    def draw(self, values: Lanes, rng: np.random.Generator) -> None:
        with self._copy.editing(values) as own:
            super().draw(own, rng)

    def whitener(self, weight: Floats, mask: Lanes, work: Lanes, shortening: float = 1.0) -> Filters:
        copy = self._copy
        filters = super().whitener(weight[copy.order], mask, work, shortening)
        return _CopiedFilters(filters.stages, replace(filters.left, weight=copy.restored(filters.left.weight)), copy)

    def add_errors(self, errors: Errors, work: Lanes) -> None:
        order = self._copy.order
        own = Errors(errors.weight[order], errors.total[order], errors.carried[order], errors.out_of_fold)
        super().add_errors(own, work)
        errors.total[order] = own.total

    def _freeze(self, solution: Lanes, unit: float, work: Lanes, far: Sequence[Floats]) -> Finished[Any]:
        copy = self._copy
        frozen = super()._freeze(copy.of(solution), unit, work, far)
        return replace(frozen, value=copy.restored(frozen.value), held_out=copy.restored(frozen.held_out))


@kernel
def _fetch(start: int, stop: int, order: Ints, values: Lanes, out: Lanes) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        store(out, i, load(values, order[i]))


@kernel
def _put_back(start: int, stop: int, order: Ints, values: Lanes, out: Lanes) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        store(out, order[i], load(values, i))
