"""One fitted scale of an effect that changes, and its value at any place and time.

Between two slots of a knot the value is the Ornstein-Uhlenbeck bridge, and beyond the last it fades to 0. What comes
new in the meantime is an error that no finer scale makes up for.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.lattice.kernels import BITS, ROW, knot_weights, normalised_square
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.temporal.errors import SlotErrors
from cfgeo._core.crossfit.temporal.periods import Rounding
from cfgeo._core.crossfit.temporal.series import Codes
from cfgeo._core.crossfit.temporal.strata import Stratum
from cfgeo._core.jit import inline, kernel
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State

# The rows of a patch, and of the sums over scales.
_VALUE, _ERROR, _NEW, _CARRIED = range(4)


@dataclass(frozen=True)
class Tracks:
    """The slots of each knot, in order of time. Errors are shares of the `variance`."""

    variance: float
    memory: float
    lasting: float  # the share of the variance that is in the mean over time, whose error the field counts
    rounding: Rounding
    times: Array  # of the periods
    keys: Ints  # of the knots
    first: Ints  # slot of each knot, and the number of slots
    far: Floats  # each knot's error long after its last slot
    period: Codes  # of each slot, as are the rest
    values: Floats
    error: Floats
    carried: Floats

    @classmethod
    def of(
        cls,
        stratum: Stratum,
        values: Floats,
        errors: SlotErrors,
        far: Floats,
        variance: float,
        memory: float,
        lasting: float,
    ) -> Self:
        knot = stratum.series.knot
        order = np.argsort(knot, kind="stable")
        first = np.append(0, np.cumsum(np.bincount(knot)))
        by_slot = (stratum.period[order], values[order], errors.share[order], errors.carried[order])
        return cls(variance, memory, lasting, stratum.rounding, stratum.times, stratum.keys, first, far, *by_slot)

    def with_values(self, values: Floats) -> Self:
        return replace(self, values=values)

    def add_on_lattice(self, position: Array, sharp: bool, time: Array, sums: Array) -> None:
        """Take `sums` one step down the ladder, at rows whose `position` is in cells of this lattice.

        The rows of `sums` are the value, the error variance at the observed times, and that of what has come since.
        """
        patch = np.empty((4, lanes.LANES), np.float32)
        _add_on_lattice(
            position, sharp, self.rounding(time), self.keys, self.variance, 1 - self.lasting, self._tables, patch, sums
        )

    def everywhere(self, time: Array) -> tuple[Array, Array]:
        """The value of the only knot, and its error variance."""
        out = np.empty((4, len(time)))
        _read_only_knot(self.rounding(time), self._tables, out)
        return out[_VALUE], self.variance * (out[_ERROR] + out[_NEW])

    @property
    def _tables(self) -> tuple[Any, ...]:
        return self.memory, self.times, self.first, self.far, self.period, self.values, self.error, self.carried

    def to_state(self) -> State:
        state = {name: value for name, value in vars(self).items() if name != "rounding"}
        return state | {
            "origin": self.rounding.origin,
            "step": self.rounding.step,
            "period": self.period.astype(np.int32),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        times = array_in(state, "times", (None,))
        keys = array_in(state, "keys", (None,))
        first = array_in(state, "first", (len(keys) + 1,)).astype(np.int64)
        period = array_in(state, "period", (None,)).astype(np.int64)
        if not len(keys) or first[0] != 0 or first[-1] != len(period) or (np.diff(first) < 1).any():
            raise ValueError("the knots' periods do not add up")
        if period.min() < 0 or period.max() >= len(times) or (np.diff(times) <= 0).any():
            raise ValueError("the periods are not those of the fit")
        by_slot = (array_in(state, name, period.shape).astype(np.float32) for name in ("values", "error", "carried"))
        return cls(
            number_in(state, "variance", positive=True),
            number_in(state, "memory", positive=True),
            number_in(state, "lasting"),
            Rounding(number_in(state, "origin"), number_in(state, "step")),
            times.astype(float),
            keys.astype(np.int64),
            first,
            array_in(state, "far", keys.shape).astype(np.float32),
            period.astype(np.uint32),
            *by_slot,
        )


@inline
def _read(knot: int, time: float, now: int, tables: Any, out: NDArray[Any], column: int) -> None:
    """Write a knot's value and errors at `time` to a column of `out`. `now` is the first period that is not earlier."""
    memory, times, first, far, period, values, error, carried = tables
    start = first[knot]
    stop = first[knot + 1]
    after = start + now  # right if the knot has every period
    if stop - start < len(times):
        after = start + np.searchsorted(period[start:stop], now)
    if after < stop and times[period[after]] == time:
        out[_VALUE, column] = values[after]
        out[_ERROR, column] = error[after]
        out[_NEW, column] = 0.0
        out[_CARRIED, column] = carried[after]
        return
    before = max(after - 1, start)
    since = np.exp((times[period[before]] - time) / memory) if after > start else 0.0
    until = np.exp((time - times[period[after]]) / memory) if after < stop else 0.0
    after = min(after, stop - 1)
    apart = max(1 - (since * until) ** 2, 1e-300)
    earlier = since * (1 - until**2) / apart
    later = until * (1 - since**2) / apart
    new = (1 - since**2) * (1 - until**2) / apart
    known = (earlier * error[before] + later * error[after]) / max(earlier + later, 1e-300)
    out[_VALUE, column] = earlier * values[before] + later * values[after]
    out[_ERROR, column] = (1 - new) * known
    out[_NEW, column] = new * min(far[knot], 1.0) + (1 - earlier - later) ** 2 * max(far[knot] - 1.0, 0.0)
    out[_CARRIED, column] = 1 - earlier * (1 - carried[before]) - later * (1 - carried[after])


@kernel
def _read_only_knot(time: Array, tables: Any, out: Array) -> None:
    for i in range(len(time)):
        _read(0, time[i], np.searchsorted(tables[1], time[i]), tables, out, i)


@kernel
def _add_on_lattice(
    position: Array,
    sharp: bool,
    time: Array,
    keys: Ints,
    variance: float,
    unseen: float,
    tables: Any,
    patch: Floats,
    sums: Array,
) -> None:
    last_cell = np.int64(-1)
    last_time = np.nan
    now = 0
    for i in range(len(time)):
        east = position[i, 0]
        north = position[i, 1]
        if not (0 <= east < ROW - 4 and 0 <= north < ROW - 4):
            east = north = 0.0  # a corner that no knot reaches
        cell = (np.int64(north) << BITS) + np.int64(east)
        if time[i] != last_time:
            last_time = time[i]
            last_cell = np.int64(-1)
            now = np.searchsorted(tables[1], time[i])
        if cell != last_cell:
            last_cell = cell
            lanes.store(patch, _VALUE, lanes.splat(0.0))
            lanes.store(patch, _ERROR, lanes.splat(0.0))
            lanes.store(patch, _NEW, lanes.splat(unseen))
            lanes.store(patch, _CARRIED, lanes.splat(1.0))
            for row in range(4):
                key = cell + row * ROW
                at = np.searchsorted(keys, key)
                while at < len(keys) and 0 <= keys[at] - key < 4:
                    _read(at, time[i], now, tables, patch, 4 * row + keys[at] - key)
                    at += 1
        weights = knot_weights(east - np.floor(east), north - np.floor(north), sharp)
        squares = normalised_square(weights)
        carried = lanes.total(squares * lanes.load(patch, _CARRIED))
        sums[_VALUE, i] += lanes.total(weights * lanes.load(patch, _VALUE))
        sums[_ERROR, i] = variance * lanes.total(squares * lanes.load(patch, _ERROR)) + carried**2 * sums[_ERROR, i]
        sums[_NEW, i] += variance * lanes.total(squares * lanes.load(patch, _NEW))
