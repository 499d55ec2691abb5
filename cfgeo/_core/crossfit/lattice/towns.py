"""Where the sites are dense enough for finer lattices than the rest of the data can bear."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.lattice.kernels import BITS, ROW
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State

# A square is 4 cells of the lattice wide. Among evenly scattered sites, those of the first finer lattice hold 3.4.
_SQUARE = 4
_DENSE = 16  # sites in a square: chance gives that to one square in a million
_ENOUGH = 40  # sites in all the dense squares, to estimate a variance...
_ENOUGH_SHARE = 0.2  # ...or this share of a small survey

_AROUND = np.array([north * ROW + east for north in (-1, 0, 1) for east in (-1, 0, 1)])


@dataclass(frozen=True)
class Towns:
    """For each halving of the usual `spacing` of the sites: the keys of the dense squares and of their neighbours."""

    origin: Array
    spacing: float
    squares: tuple[Ints, ...]

    @classmethod
    def find(cls, xy: Array, origin: Array, spacing: float, most: int) -> Self:
        """With at `most` that many halvings."""
        squares: list[Ints] = []
        enough = min(_ENOUGH, _ENOUGH_SHARE * len(xy))
        while len(squares) < most:
            keys = _keys(xy, origin, spacing / 2 ** (len(squares) + 1))
            occupied, counts = np.unique(_maybe_dense(keys), return_counts=True)
            dense = counts >= _DENSE
            if counts[dense].sum() < enough:
                break
            squares.append(np.unique(occupied[dense, None] + _AROUND))
            xy = xy[np.isin(keys, squares[-1])]
        return cls(origin, spacing, tuple(squares))

    def halvings(self, xy: Array) -> Ints:
        """How many of them each site gets."""
        halvings = np.zeros(len(xy), np.int64)
        rows = np.arange(len(xy))
        for count, squares in enumerate(self.squares, 1):
            rows = rows[np.isin(_keys(xy[rows], self.origin, self.spacing / 2**count), squares)]
            halvings[rows] = count
        return halvings

    def to_state(self) -> State:
        return {"origin": self.origin, "spacing": self.spacing, "squares": list(self.squares)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        squares = (array_in({"squares": keys}, "squares", (None,)).astype(np.int64) for keys in state["squares"])
        return cls(array_in(state, "origin", (2,)), number_in(state, "spacing", positive=True), tuple(squares))


def _keys(xy: Array, origin: Array, spacing: float) -> Ints:
    east, north = (np.floor((xy[:, k] - origin[k]) / (_SQUARE * spacing)).astype(np.int64) for k in (0, 1))
    return (north << BITS) + east


def _maybe_dense(keys: Ints) -> Ints:
    """Without most of the `keys` that are too rare to be dense. Counting by remainder is quicker than sorting."""
    remainder = keys % (len(keys) | 1)
    return keys[np.bincount(remainder)[remainder] >= _DENSE]
