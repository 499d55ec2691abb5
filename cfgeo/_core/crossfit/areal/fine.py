"""Variation too fine to map: the scales between the ladder's end and the units' size, and each unit's own effect.

It averages out over a zone, and what is left is an independent effect of that zone, whose variance is the larger
the fewer units carry the zone's mean. Zones cannot tell at which of those scales it lies. So it has one variance and
a fixed spectrum: half is each unit's own, and the octaves share the rest equally. Where the zones say little of that
variance, its prior makes it like that of the finest scale that they do show.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.areal.pieces import Pieces, distinct_rows
from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.areal.nodes import cells
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.terms.groups import GroupTerm
from cfgeo._core.crossfit.variances import Prior, Variances
from cfgeo._core.families import Family

NAME = "fine variation"
PASSING = "passing"

_OWN_SHARE = 0.5
_START = 0.05  # the variance before any fit, as a share of the residual's or on the link scale
_MOST = 50.0  # a squared CV, which is a variance of 4 on the log scale
_PATCH = 2.05  # cells: the side of a square with the area under a lattice's correlation function


@dataclass(frozen=True)
class FineSpectrum:
    """The `spacing` of the octaves below the ladder, and the share of the variance that is each unit's `own`."""

    spacing: Array
    own: float

    @classmethod
    def below(cls, ladder: Ladder, size: float, family: Family) -> Self:
        """A Gaussian unit's own effect is its noise, which has a variance of its own."""
        octaves = max(int(np.log2(ladder.spacing[-1] / size * np.sqrt(2))), 0)
        own = 1.0 if not octaves else 0.0 if family.is_linear else _OWN_SHARE
        return cls(ladder.spacing[-1] / 2.0 ** np.arange(1, octaves + 1), own)

    @property
    def octave(self) -> float:
        """The share of each."""
        return (1 - self.own) / max(len(self.spacing), 1)

    def left_in_zones(self, pieces: Pieces, shares: Array) -> Array:
        """The variance of each zone's mean, when that at a unit is 1."""
        left = self.own * pieces.total(shares**2)
        for spacing in self.spacing:
            first, patch = distinct_rows(pieces.row, cells(pieces.xy, _PATCH * spacing))
            left += self.octave * np.bincount(pieces.row[first], np.bincount(patch, shares) ** 2)
        return left


def on_link_scale(variance: float, family: Family) -> float:
    """Under a curved link the estimate is a squared CV, since it is the means that a zone averages."""
    return variance if family.is_linear else float(np.log1p(variance))


class _LikeFinest(Variances):
    def __init__(self, name: str, finest: str, most: float) -> None:
        super().__init__({name: _START})
        self._finest = finest
        self._most = most

    def priors(self) -> list[Prior]:
        return [Prior.like(self.names[0], self._finest)]

    def update(self, values: Array) -> None:
        self.values = np.minimum(values, self._most)


class FineTerm(GroupTerm):
    """Its effect on the zones, which rows of one `place` share. `finest` names the field's finest band's variance."""

    def __init__(
        self, name: str, place: Ints, family: Family, finest: str, rows: Rows, rng: np.random.Generator
    ) -> None:
        self._slope = rows.ones.copy()
        self._is_linear = family.is_linear
        variances = _LikeFinest(name, finest, np.inf if family.is_linear else _MOST)
        super().__init__(variances, place, rows, rng, crossed=False, slope=self._slope)

    def renew(self, left: Array, unit: float = 1.0) -> None:
        """Take the share of the variance that is `left` in each zone's mean. The solver works in that `unit`."""
        variance = self.variances.values[0] * unit**2
        self._slope[:] = np.sqrt(left if self._is_linear else np.log1p(left * variance) / variance)


def fine_terms(pieces: Pieces, family: Family, finest: str, rows: Rows, rng: np.random.Generator) -> list[FineTerm]:
    """The fine variation; and, if zones are observed several times, the units' overdispersion that does not last.

    A Gaussian's dispersion is that already.
    """
    terms = [FineTerm(NAME, pieces.place, family, finest, rows, rng)]
    if pieces.place.max() + 1 < rows.count and not family.is_linear:
        terms.append(FineTerm(PASSING, np.arange(rows.count), family, finest, rows, rng))
    return terms
