"""Which training site, if any, a place is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.jit import kernel
from cfgeo._core.sites import Sites, typical_spacing
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State

# A place is a training site if it is this near. A trip through another CRS, or six decimals of a degree, moves it less.
_SAME_PLACE = 0.25  # metres...
_SAME_PLACE_SHARE = 0.02  # ...and at most this share of the distance between neighbouring sites
_ROW = 2**31  # squares from west to east, so that a key fits in an int64


@dataclass(frozen=True)
class Places:
    xy: Array
    tolerance: float  # metres

    @classmethod
    def of(cls, sites: Sites) -> Self:
        return cls(sites.xy, max(min(_SAME_PLACE, _SAME_PLACE_SHARE * typical_spacing(sites)), sites.rounding))

    def __len__(self) -> int:
        return len(self.xy)

    def find(self, xy: Array) -> Ints:
        """Each place's site; the number of sites, where there is none."""
        if xy is self.xy:
            return np.arange(len(self))
        codes = np.empty(len(xy), np.int64)
        _find_nearest(*self._squares, self.tolerance, np.ascontiguousarray(xy, float), codes)
        return codes

    @cached_property
    def _squares(self) -> tuple[Array, float, Ints, Ints, Array]:
        """A corner and a side; then, sorted by square, the sites' keys, numbers and coordinates."""
        low, high = np.array([[self.xy[:, k].min(), self.xy[:, k].max()] for k in (0, 1)]).T
        side = max(2 * self.tolerance, float((high - low).max()) / (_ROW // 2))
        corner = low - 2 * side
        east, north = (((self.xy[:, k] - corner[k]) / side).astype(np.int64) for k in (0, 1))
        keys = north * _ROW + east
        order = np.argsort(keys)
        return corner, side, keys[order], order, self.xy.take(order, axis=0)

    def __getstate__(self) -> State:
        """The squares are quicker to build than to send."""
        return self.to_state()

    def to_state(self) -> State:
        return {"xy": self.xy, "tolerance": self.tolerance}

    @classmethod
    def from_state(cls, state: State) -> Self:
        xy = array_in(state, "xy", (None, 2))
        if not len(xy):
            raise ValueError("there are no sites")
        return cls(xy, number_in(state, "tolerance", positive=True))


@kernel
def _find_nearest(
    corner: Array, side: float, keys: Ints, numbers: Ints, sites: Array, tolerance: float, xy: Array, out: Ints
) -> None:
    """A site within the `tolerance` lies in one of 2 x 2 squares. This is several times quicker than a k-d tree."""
    last = -1
    starts = (0, 0)
    for i in range(len(xy)):
        out[i] = len(keys)
        east = (xy[i, 0] - corner[0]) / side - 0.5
        north = (xy[i, 1] - corner[1]) / side - 0.5
        if not (0 <= east < _ROW - 2 and 0 <= north < _ROW - 2):  # NaN too
            continue
        key = int(north) * _ROW + int(east)
        if key != last:
            last = key
            starts = (int(np.searchsorted(keys, key)), int(np.searchsorted(keys, key + _ROW)))
        least = tolerance**2
        for row in range(2):
            at = starts[row]
            while at < len(keys) and keys[at] <= key + row * _ROW + 1:
                square = (sites[at, 0] - xy[i, 0]) ** 2 + (sites[at, 1] - xy[i, 1]) ** 2
                if square < least or (square == least and numbers[at] < out[i]):
                    least = square
                    out[i] = numbers[at]
                at += 1
