"""Rows laid on the slots of one scale: the knots of a lattice in each period, or the periods alone.

Slots are in order of period and then of place, so a row's 4 x 4 knots are four stretches of four slots, as on the
field's own lattices. No two periods share a slot or a row, so threads share out whole periods.
"""

from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.grouping import Grouping
from cfgeo._core.crossfit.lattice.kernels import BITS, BLOCK, ROW, knot_weights, normalised_square, place_knots
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.rows import EVERY_LANE, Rows
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import Lanes, load, splat, store
from cfgeo._core.crossfit.temporal.periods import Periods, Rounding
from cfgeo._core.crossfit.temporal.series import Codes, Series
from cfgeo._core.jit import inline, kernel
from cfgeo._core.threads import BLOCK as PIECE
from cfgeo.errors import InputError

_LAST_KEY = 2**62


class Stratum(Protocol):
    """Z for one scale, and a `buffer` of lanes for its slots."""

    rounding: Rounding
    times: Array  # of the periods
    period: Codes  # of each slot
    keys: Ints  # of the knots
    series: Series
    buffer: Lanes
    mean_square: float  # of a row's weights on its slots

    def gather(
        self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE, squared: bool = False
    ) -> None:
        """`buffer = Z' (weight * mask * values)`. With `squared`, Z is squared and scaled to sum to 1 in each row."""

    def blend(
        self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE, squared: bool = False
    ) -> None:
        """`values += weight * mask * Z buffer`."""


class Everywhere:
    """One knot, which every row feels alone."""

    mean_square = 1.0

    def __init__(self, periods: Periods, rounding: Rounding, rows: Rows) -> None:
        periods = periods.rounded(rounding)
        self.rounding = rounding
        self.times = periods.times
        self.period = np.arange(len(self.times), dtype=np.uint32)
        self.keys = np.zeros(1, np.int64)
        self.series = Series(np.zeros_like(self.period), self.times)
        self._groups = Grouping(periods.of_row, rows)
        self.buffer = self._groups.buffer

    def gather(
        self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE, squared: bool = False
    ) -> None:
        self._groups.gather(values, weight, mask)

    def blend(
        self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE, squared: bool = False
    ) -> None:
        self._groups.blend(values, 1.0, weight, mask)


class Plan:
    """Where the slots of one `level` would lie. It is cheap enough to make several, and to keep one that fits."""

    def __init__(self, ladder: Ladder, level: int, xy: Array, periods: Periods, rounding: Rounding) -> None:
        self.ladder = ladder
        self.rounding = rounding
        self.periods = periods.rounded(rounding)
        self.position = (ladder.place(xy) - ladder.origin) * (1 / ladder.spacing[level])
        east, north = self.position.astype(np.int64).T
        # The periods' lattices are laid one above the other, to make one lattice.
        self.south = int(north.min())
        self.height = int(north.max()) - self.south + 4
        if len(self.periods.times) * self.height * ROW > _LAST_KEY:
            raise InputError("There are too many times for sites so far apart. Round the times, or drop remote sites.")
        cell = ((self.periods.of_row * self.height + north - self.south) << BITS) + east
        self.order = np.argsort(cell, kind="stable").astype(np.uint32)
        cell = cell[self.order]
        starts = np.flatnonzero(np.diff(cell, prepend=-1))
        self.run_rows = np.append(starts, len(cell))
        self.run_slots = np.zeros((len(starts), 4), np.int32)
        keys = np.empty(16 * len(starts), np.int64)
        cells = np.append(cell[starts], np.iinfo(np.int64).max - 4 * ROW)
        self.size = place_knots(cells, np.arange(len(starts)), np.zeros(4, np.int64), self.run_slots, keys)
        self.slot_keys = keys[: self.size]


class OnLattice:
    """The knots of one lattice, each in the periods when rows touch it."""

    def __init__(self, plan: Plan, rows: Rows) -> None:
        period, north = np.divmod(plan.slot_keys >> BITS, plan.height)
        keys = ((north + plan.south) << BITS) + (plan.slot_keys & (ROW - 1))
        self.rounding = plan.rounding
        self.times = plan.periods.times
        self.period = period.astype(np.uint32)
        self.keys, knot = np.unique(keys, return_inverse=True)
        self.series = Series(knot.astype(np.uint32), self.times[period])
        self.buffer = lanes.empty(plan.size)
        self.mean_square = plan.ladder.mean_square
        self._rows = rows
        within = (plan.position - np.floor(plan.position)).astype(np.float32).take(plan.order, axis=0)
        self._tables = (plan.run_rows, plan.run_slots, plan.order, within, plan.ladder.sharp)

        first_row = np.append(0, np.cumsum(np.bincount(plan.periods.of_row)))
        cuts = np.unique(np.searchsorted(first_row, [*range(0, rows.count, PIECE), rows.count]))
        runs = np.searchsorted(plan.run_rows, first_row[cuts]).tolist()
        self._pieces = list(zip(pairwise(runs), pairwise(np.searchsorted(period, cuts).tolist()), strict=True))

    def gather(
        self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE, squared: bool = False
    ) -> None:
        rows = self._rows
        arguments = (*self._tables, squared, rows.ones if weight is None else weight, mask, rows.fold)

        def work(piece: tuple[tuple[int, int], tuple[int, int]]) -> None:
            runs, slots = piece
            self.buffer[slice(*slots)].fill(0)
            _gather(*runs, *arguments, lanes.empty(2 * BLOCK), values, self.buffer)

        rows.pool.map(work, self._pieces)

    def blend(
        self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE, squared: bool = False
    ) -> None:
        rows = self._rows
        arguments = (*self._tables, squared, rows.ones if weight is None else weight, mask, rows.fold)
        rows.pool.map(
            lambda piece: _blend(*piece[0], *arguments, lanes.empty(2 * BLOCK), self.buffer, values), self._pieces
        )


@inline
def _weigh(start: int, stop: int, within: Floats, sharp: bool, squared: bool, block: Lanes) -> None:
    for j in range(np.uint64(start), np.uint64(stop)):
        weights = knot_weights(within[j, 0], within[j, 1], sharp)
        store(block, j - np.uint64(start), normalised_square(weights) if squared else weights)


# Both kernels take the rows by blocks. The first half of `block` holds the rows' kernel weights and the second their
# values: the rows lie all over the memory, and a short loop of their own lets the processor fetch many at once.


@kernel
def _gather(
    run: int,
    last: int,
    run_rows: Ints,
    run_slots: NDArray[np.int32],
    order: Codes,
    within: Floats,
    sharp: bool,
    squared: bool,
    weight: Floats,
    mask: Lanes,
    fold: NDArray[np.uint8],
    block: Lanes,
    values: Lanes,
    slots: Lanes,
) -> None:
    for start in range(run_rows[run], run_rows[last], BLOCK):
        stop = min(start + BLOCK, run_rows[last])
        for j in range(stop - start):
            i = order[np.uint64(start + j)]
            store(block, BLOCK + j, splat(weight[i]) * load(mask, fold[i]) * load(values, i))
        _weigh(start, stop, within, sharp, squared, block)
        at = start
        while at < stop:
            end = min(run_rows[run + 1], stop)
            sums = lanes.patch_zero()
            for j in range(at - start, end - start):
                sums = lanes.patch_add(sums, block, j, load(block, BLOCK + j))
            lanes.patch_deposit(slots, run_slots, run, sums)
            run += end == run_rows[run + 1]
            at = end


@kernel
def _blend(
    run: int,
    last: int,
    run_rows: Ints,
    run_slots: NDArray[np.int32],
    order: Codes,
    within: Floats,
    sharp: bool,
    squared: bool,
    weight: Floats,
    mask: Lanes,
    fold: NDArray[np.uint8],
    block: Lanes,
    slots: Lanes,
    values: Lanes,
) -> None:
    for start in range(run_rows[run], run_rows[last], BLOCK):
        stop = min(start + BLOCK, run_rows[last])
        _weigh(start, stop, within, sharp, squared, block)
        at = start
        while at < stop:
            end = min(run_rows[run + 1], stop)
            near = lanes.patch_load(slots, run_slots, run)
            for j in range(at - start, end - start):
                store(block, BLOCK + j, lanes.patch_dot(near, block, j))
            run += end == run_rows[run + 1]
            at = end
        for j in range(stop - start):
            i = order[np.uint64(start + j)]
            store(values, i, load(values, i) + splat(weight[i]) * load(mask, fold[i]) * load(block, BLOCK + j))
