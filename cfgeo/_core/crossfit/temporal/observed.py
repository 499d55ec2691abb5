"""The sites and times that were observed precisely.

The lattices give the error of a typical place near the data. At the very site and time of a precise observation it is
far less: no more than that observation's own noise.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.places import Places
from cfgeo._core.crossfit.temporal.periods import Periods
from cfgeo._core.sites import Sites
from cfgeo._core.state import array_in
from cfgeo._core.types import State

_NOTABLE = 0.25  # an error variance, over the noise's: the cap would take under 2 % off a smaller one's SD


def capped(variance: Array | Floats, weight: Array | Floats) -> Array:
    """The smaller of `variance` and 1 / `weight`, with the corner rounded."""
    return variance / np.hypot(1, weight * variance)


@dataclass(frozen=True)
class Observed:
    places: Places
    times: Array
    keys: Ints  # site * len(times) + period, ascending
    weight: Floats  # of the rows at each

    @classmethod
    def of(cls, sites: Sites, site: Ints, time: Array, weight: Array, variance: Array) -> Self | None:
        """From each row's `site`, `time`, `weight` and most error `variance`. None if the cap would never matter."""
        periods = Periods.of(time)
        count = len(periods.times)
        keys, first, code = np.unique(site * np.int64(count) + periods.of_row, return_index=True, return_inverse=True)
        total = np.bincount(code, weight)
        notable = total * variance[first] > _NOTABLE
        if not notable.any():
            return None
        kept, renumbered = np.unique(keys[notable] // count, return_inverse=True)
        places = replace(Places.of(sites), xy=sites.xy[kept])
        return cls(places, periods.times, renumbered * count + keys[notable] % count, total[notable].astype(np.float32))

    def weight_at(self, xy: Array, time: Array) -> Array:
        """0 where nothing was observed."""
        period = np.minimum(np.searchsorted(self.times, time), len(self.times) - 1)
        rows = np.flatnonzero(self.times[period] == time)
        keys = self.places.find(xy[rows]) * len(self.times) + period[rows]
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        weight = np.zeros(len(time))
        weight[rows] = np.where(self.keys[at] == keys, self.weight[at], 0)
        return weight

    def to_state(self) -> State:
        return self.places.to_state() | {"times": self.times, "keys": self.keys, "weight": self.weight}

    @classmethod
    def from_state(cls, state: State) -> Self:
        keys = array_in(state, "keys", (None,)).astype(np.int64)
        times = array_in(state, "times", (None,))
        if not (len(keys) and len(times)):
            raise ValueError("there are no observed times")
        weight = array_in(state, "weight", keys.shape, positive=True).astype(np.float32)
        return cls(Places.from_state(state), times, keys, weight)
