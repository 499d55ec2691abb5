"""Rows laid on the slots of one scale: the knots of a lattice in each period, or the periods alone.

Slots are in order of period and then of place, so a row's 4 x 4 knots are four stretches of four slots, as on the
field's own lattices. No two periods share a slot or a row, so threads share out whole periods.
"""

from itertools import pairwise
from typing import Protocol

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.grouping import Grouping
from cfgeo._core.crossfit.lattice.kernels import BITS, BLOCK, NO_PROXIES, ROW, scratch, transfer
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.layout import knots_around
from cfgeo._core.crossfit.rows import EVERY_LANE, Rows
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import CHUNK, LANES, Lanes
from cfgeo._core.crossfit.temporal.periods import Periods, Rounding
from cfgeo._core.crossfit.temporal.series import Codes, Series
from cfgeo.errors import InputError

_LAST_KEY = 2**62
_NO_LEVEL = np.zeros(0, np.int64)
_THE_LEVEL = np.zeros(1, np.int64)
_UNSCALED = np.ones((1, LANES), np.float32)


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
    """Where the slots of one `level` would lie. It is cheap enough to make several, and to keep one that fits.

    The rows, at the flat coordinates `flat` from the ladder's origin, are in order of their `periods` once rounded.
    """

    def __init__(self, ladder: Ladder, level: int, flat: Array, periods: Periods, rounding: Rounding) -> None:
        self.ladder = ladder
        self.flat = flat
        self.rounding = rounding
        self.periods = periods.rounded(rounding)
        self.density = 1 / ladder.spacing[level : level + 1]
        east, north = (flat * self.density).astype(np.int64).reshape(-1, 2).T
        # The periods' lattices are laid one above the other, to make one lattice.
        self.south = int(north.min())
        self.height = int(north.max()) - self.south + 4
        if len(self.periods.times) * self.height * ROW > _LAST_KEY:
            raise InputError("There are too many times for sites so far apart. Round the times, or drop remote sites.")
        cell = ((self.periods.of_row * self.height + north - self.south) << BITS) + east
        starts_run = np.diff(cell, prepend=-1) != 0
        starts_run[::BLOCK] = True
        self.run_rows = np.append(np.flatnonzero(starts_run), len(cell)).astype(np.uint32)
        cells = cell[starts_run]
        self.run_slots = np.zeros((len(cells), 4), np.int32)
        self.slot_keys = knots_around(cells, np.argsort(cells), self.run_slots)

    @property
    def size(self) -> int:
        return len(self.slot_keys)


class OnLattice:
    """The knots of one lattice, each in the periods when rows touch it."""

    def __init__(self, plan: Plan, rows: Rows) -> None:
        period, north = np.divmod(plan.slot_keys >> BITS, plan.height)
        keys = ((north + plan.south) << BITS) + (plan.slot_keys & (ROW - 1))
        self.rounding = plan.rounding
        self.times = plan.periods.times
        self.period = period.astype(np.uint32)
        self.slot_keys = plan.slot_keys
        self.keys, knot = np.unique(keys, return_inverse=True)
        self.series = Series(knot.astype(np.uint32), self.times[period])
        self.buffer = lanes.empty(plan.size)
        self.mean_square = plan.ladder.mean_square
        self._rows = rows

        # The kernel's chunks are whole periods here, so no slot needs a copy.
        first_row = np.append(0, np.cumsum(np.bincount(plan.periods.of_row)))
        cuts = np.unique(np.searchsorted(first_row, [*range(0, rows.count, CHUNK), rows.count]))
        chunk_runs = np.searchsorted(plan.run_rows, first_row[cuts])
        chunk_slots = np.searchsorted(period, cuts)
        shares = np.searchsorted(first_row[cuts], [span.rows.start for span in rows.spans] + [rows.count])
        self._shares = [  # each with its own scratch arrays
            (*ends, *scratch()) for ends in pairwise(np.unique(shares).tolist())
        ]
        lattice = (plan.flat, plan.density, plan.ladder.sharp, NO_PROXIES, np.float32(self.mean_square))
        self._tables = (*lattice, chunk_runs[None], chunk_slots[None], plan.run_rows, plan.run_slots)

    def gather(
        self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE, squared: bool = False
    ) -> None:
        self._transfer(values, _NO_LEVEL, _THE_LEVEL, weight, mask, squared)

    def blend(
        self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE, squared: bool = False
    ) -> None:
        self._transfer(values, _THE_LEVEL, _NO_LEVEL, weight, mask, squared)

    def _transfer(
        self, values: Lanes, blend: Ints, gather: Ints, weight: Floats | None, mask: Lanes, squared: bool
    ) -> None:
        rows = self._rows
        weight = rows.ones if weight is None else weight
        arrays = (*self._tables, self.buffer, rows.fold, values, squared, _UNSCALED)
        rows.pool.map(lambda share: transfer(*share, *arrays, blend, weight, mask, gather, weight, mask), self._shares)
