"""Which training site, if any, a place is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.jit import inline, kernel
from cfgeo._core.sites import Sites, typical_spacing
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State

# A place is a training site if it is this near. A trip through another CRS, or six decimals of a degree, moves it less.
_SAME_PLACE = 0.25  # metres...
_SAME_PLACE_SHARE = 0.02  # ...and at most this share of the distance between neighbouring sites
_ROW = 2**31  # squares from west to east, so that a key fits in an int64
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which scatters even a regular grid's keys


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
    def _squares(self) -> tuple[Array, Array, float, Ints, Ints]:
        """The sites, a corner and a side; then a hash table of the squares: its buckets' edges, and their sites."""
        xy = np.require(self.xy, float, ["C", "W"])
        low, high = np.array([[xy[:, k].min(), xy[:, k].max()] for k in (0, 1)]).T
        side = max(2 * self.tolerance, float((high - low).max()) / (_ROW // 2))
        corner = low - 2 * side
        edges = np.zeros(2 ** len(xy).bit_length() + 1, np.int64)
        numbers = np.empty(len(xy), np.int64)
        _fill_buckets(xy, corner, side, edges, numbers)
        return xy, corner, side, edges, numbers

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


@inline
def _bucket(east: int, north: int, edges: Ints) -> int:
    """Fibonacci hashing (Knuth). The number of buckets is a power of 2."""
    scattered = np.uint64(north * _ROW + east) * _GOLDEN >> np.uint64(32)
    return int(np.int64(scattered * np.uint64(len(edges) - 1) >> np.uint64(32)))


@kernel
def _fill_buckets(sites: Array, corner: Array, side: float, edges: Ints, numbers: Ints) -> None:
    """A counting sort. The `edges` start as zeros."""
    buckets = np.empty(len(sites), np.int64)
    for site in range(len(sites)):
        east = int((sites[site, 0] - corner[0]) / side)
        north = int((sites[site, 1] - corner[1]) / side)
        buckets[site] = _bucket(east, north, edges)
        edges[buckets[site]] += 1
    for bucket in range(1, len(edges)):
        edges[bucket] += edges[bucket - 1]
    for site in range(len(sites)):
        edges[buckets[site]] -= 1
        numbers[edges[buckets[site]]] = site


@kernel
def _find_nearest(
    sites: Array, corner: Array, side: float, edges: Ints, numbers: Ints, tolerance: float, xy: Array, out: Ints
) -> None:
    """A site within the `tolerance` lies in one of 2 x 2 squares. This is several times quicker than a k-d tree."""
    for i in range(len(xy)):
        out[i] = len(sites)
        east = (xy[i, 0] - corner[0]) / side - 0.5
        north = (xy[i, 1] - corner[1]) / side - 0.5
        if not (0 <= east < _ROW - 2 and 0 <= north < _ROW - 2):  # NaN too
            continue
        least = tolerance**2
        for square in range(4):
            bucket = _bucket(int(east) + square % 2, int(north) + square // 2, edges)
            for at in range(edges[bucket], edges[bucket + 1]):
                site = numbers[at]
                squared = (sites[site, 0] - xy[i, 0]) ** 2 + (sites[site, 1] - xy[i, 1]) ** 2
                if squared < least or (squared == least and site < out[i]):
                    least = squared
                    out[i] = site
