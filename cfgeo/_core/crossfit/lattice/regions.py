"""Regional variance: a smooth multiplier m(s) of the field's finer levels, whose covariance becomes m(s) K m(s').

log m^2 is a quadratic spline on a small square grid, in the map's own coordinates. m^2 averages about 1 over the
training rows, and returns to 1 beyond the grid, so the levels' variances keep their meaning.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.jit import kernel
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State

LOG_VARIANCE_LIMITS = (-6.0, 4.0)  # m from 0.05 to 7: no region is certain to be flat, and single precision holds
_FADE = 0.3  # of the grid's longer side: the usual range of the log variance, beyond which the data say nothing


@dataclass(frozen=True)
class Regions:
    """The levels from `first` on are multiplied. `corner` is the south-west node, and `spacing` is in metres."""

    first: int
    corner: Array
    spacing: float
    log_variance: Array  # (east, north): the spline's coefficients

    def nearest_node(self, xy: Array) -> Ints:
        columns, rows = self.log_variance.shape
        east = np.clip(np.rint((xy[:, 0] - self.corner[0]) / self.spacing), 0, columns - 1)
        north = np.clip(np.rint((xy[:, 1] - self.corner[1]) / self.spacing), 0, rows - 1)
        return (east * rows + north).astype(np.int64)

    def multiplier(self, xy: Array) -> Array:
        """m at each site."""
        out = np.zeros(len(xy))
        position = np.nan_to_num((xy - self.corner) / self.spacing)  # a site that is nowhere must index no memory
        _spline(np.ascontiguousarray(position), self.log_variance, out)
        return out

    def to_state(self) -> State:
        return {name: getattr(self, name) for name in ("first", "corner", "spacing", "log_variance")}

    @classmethod
    def from_state(cls, state: State) -> Self:
        log_variance = array_in(state, "log_variance", (None, None))
        low, high = LOG_VARIANCE_LIMITS
        if not log_variance.size or log_variance.min() < low or log_variance.max() > high:
            raise ValueError("the regional variances are out of range")
        first = int(number_in(state, "first", positive=True))
        return cls(first, array_in(state, "corner", (2,)), number_in(state, "spacing", positive=True), log_variance)


@kernel
def _spline(position: Array, log_variance: Array, out: Array) -> None:
    """`position` is in cells. The edge's nodes are carried on outwards, and fade to 0."""
    columns, rows = log_variance.shape
    for i in range(len(out)):
        east = min(max(position[i, 0], 0.0), columns - 1.0)
        north = min(max(position[i, 1], 0.0), rows - 1.0)
        outside = ((position[i, 0] - east) ** 2 + (position[i, 1] - north) ** 2) / (_FADE * max(columns, rows)) ** 2
        total = 0.0
        if outside < 1:
            column = int(east + 0.5)
            row = int(north + 0.5)
            x = east - column
            y = north - row
            across = ((0.5 - x) ** 2 / 2, 0.75 - x * x, (0.5 + x) ** 2 / 2)
            up = ((0.5 - y) ** 2 / 2, 0.75 - y * y, (0.5 + y) ** 2 / 2)
            for j in range(3):
                for k in range(3):
                    node = log_variance[min(max(column + j - 1, 0), columns - 1), min(max(row + k - 1, 0), rows - 1)]
                    total += across[j] * up[k] * node
            total *= (1 - outside) ** 2
        out[i] = np.exp(total / 2)
