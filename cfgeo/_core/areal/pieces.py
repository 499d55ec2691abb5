"""The pieces of the zones, and how a zone's linear predictor follows from theirs.

A *piece* is the part of one fine unit that lies in one zone. With the link g, a zone's linear predictor is

    zeta = g(sum over its pieces of weight * g^-1(eta)).

About any values of `eta` that is a linear model, whose *shares* `d zeta / d eta` are each piece's part in the zone's
mean. Under the identity and the log link a zone's shares add up to 1.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.families import Link
from cfgeo._core.moments import response_moments
from cfgeo._core.types import Inputs, Problem


@dataclass(frozen=True)
class Pieces:
    """Every zone has at least one. A zone that is observed several times has a row, and pieces, for each."""

    row: Ints  # of the zone
    weight: Array  # for a total, the part of the unit that is in the zone; for a mean, these add up to 1
    xy: Array  # of the unit, as are the next three
    design: Array
    offset: Array
    inputs: Inputs
    size: float  # metres across a typical unit
    place: Ints  # of each row: those of one zone have the same number

    def by_row(self, factor: Array) -> sparse.csc_array:
        """The `(rows, pieces)` matrix that adds up the pieces of each row, each times its `factor`."""
        count = len(self.row)
        return sparse.csc_array((factor, self.row, np.arange(count + 1)), shape=(len(self.place), count))

    def total(self, values: Array) -> Array:
        """Of each row."""
        return add_by(self.row, values, len(self.place))

    def mean(self, values: Array, shares: Array) -> Array:
        """Of each row, for a column of values or several."""
        return self.by_row(shares / self.total(shares)[self.row]) @ values

    def fixed(self, beta: Array) -> Array:
        """`X beta + offset`."""
        return np.einsum("ij,j->i", self.design, beta) + self.offset


@dataclass(frozen=True)
class Tangent:
    """The zones' linear predictors, and their slopes in those of the pieces."""

    link: Array
    shares: Array

    @classmethod
    def at(cls, pieces: Pieces, link: Link, eta: Array, variance: Array | None = None) -> "Tangent":
        """Pieces depart from their zone by more than is known, with that `variance`, which moves a curved mean."""
        if variance is None:
            mean = link.inverse(eta)
            slope = link.slope(eta)
        else:
            sd = np.sqrt(variance)
            mean = response_moments(link, eta, sd)[0]
            slope = response_moments(replace(link, inverse=link.slope), eta, sd)[0]
        zeta = link.forward(pieces.total(pieces.weight * mean))
        shares = pieces.weight if link.name == "identity" else pieces.weight * slope / link.slope(zeta)[pieces.row]
        return cls(zeta, shares)

    def linear(self, zones: Problem, pieces: Pieces, beta: Array, terms: Array | float = 0.0) -> Problem:
        """The zones as a linear model that holds at `beta`, where the penalised `terms` add that much to each zone."""
        design = pieces.by_row(self.shares) @ pieces.design
        return replace(zones, design=design, offset=self.link - np.einsum("ij,j->i", design, beta) - terms)


def add_by(group: Ints, values: NDArray[Any], count: int = 0) -> Array:
    """The sum of the values of each group, of which there are at least `count`."""
    return np.bincount(group, values, count).astype(np.float64, copy=False)


def distinct_rows(*columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """The first row of each combination of values, and each row's combination."""
    code = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        _, first, code = np.unique(code * len(values) + own, return_index=True, return_inverse=True)
    return first, code
