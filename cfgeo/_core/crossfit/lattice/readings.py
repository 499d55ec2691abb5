"""The dip in the field's error at each precise reading.

The lattices give the error of a typical place near the data, and cannot vary much within their finest cell. At a site
the error is at most the noise of the site's own rows, which may be far less. So the excess is taken off there, and
comes back smoothly with the distance.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.places import Places
from cfgeo._core.state import array_in
from cfgeo._core.types import State

_REACH = 0.6  # of the finest cell; the tests hold the result to exact kriging variances


@dataclass(frozen=True)
class Readings:
    places: Places  # in the lattices' coordinates; the tolerance is the reach of a dip
    noise: Array  # the most error variance at each

    @classmethod
    def of(cls, ladder: Ladder, xy: Array, noise: Array) -> Self:
        return cls(Places(ladder.place(xy), _REACH * float(ladder.spacing[-1])), noise)

    def lowered(self, xy: Array, variance: Array, ladder: Ladder) -> Array:
        """The lattices' error `variance` at `xy`, less the dip of the nearest reading."""
        placed = ladder.place(xy)
        site = self.places.find(placed)
        near = np.flatnonzero(site < len(self.places))
        site = site[near]
        distance = np.hypot(*(placed[near] - self.places.xy[site]).T) / self.places.tolerance
        excess = np.maximum(variance[near] - self.noise[site], 0)
        out = variance.copy()
        out[near] -= excess * (1 - distance**2) ** 2
        return out

    def to_state(self) -> State:
        return self.places.to_state() | {"noise": self.noise}

    @classmethod
    def from_state(cls, state: State) -> Self:
        places = Places.from_state(state)
        return cls(places, array_in(state, "noise", (len(places),), positive=True))
