"""Which training site, if any, a place is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.sites import Sites, typical_spacing
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State

# A place is a training site if it is this near. A trip through another CRS, or six decimals of a degree, moves it less.
_SAME_PLACE = 0.25  # metres...
_SAME_PLACE_SHARE = 0.02  # ...and at most this share of the distance between neighbouring sites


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
        codes = np.full(len(xy), len(self))
        known = np.isfinite(xy[:, 0] + xy[:, 1])
        codes[known] = self._tree.query(xy[known], distance_upper_bound=self.tolerance)[1]
        return codes

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.xy, balanced_tree=False, compact_nodes=False)

    def __getstate__(self) -> State:
        """The tree is quicker to build than to send."""
        return self.to_state()

    def to_state(self) -> State:
        return {"xy": self.xy, "tolerance": self.tolerance}

    @classmethod
    def from_state(cls, state: State) -> Self:
        xy = array_in(state, "xy", (None, 2))
        if not len(xy):
            raise ValueError("there are no sites")
        return cls(xy, number_in(state, "tolerance", positive=True))
