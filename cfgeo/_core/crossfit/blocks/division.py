"""The map cut into blocks of about equally many rows, each with a halo of its neighbours' rows.

The halo must span a few cells of the widest lattice that the blocks solve. Where rows are dense, in a town or at sites
with many rows each, that makes a block crowded. So more lattices are then left to the coarse solve, as far as its bins
stay few enough, which narrows every halo. Blocks that are still crowded are cut smaller.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.block import inside
from cfgeo._core.crossfit.blocks.census import Cells, Census
from cfgeo._core.types import Problem

BLOCK_ROWS = 400_000  # without the halo; with a usual one, a block then takes under 1 GB to solve
CROWDED_ROWS = 1_200_000  # with the halo: about what a worker of 3 GB can solve beside the rows that it keeps

# Limits on the cells of the fine lattices, in spacings of the sites, from the best to the last resort. The first puts
# some 50 sites in a cell. The last still leaves the blocks two lattices that cover the country.
_FINE = (12.0, 6.0, 3.0)
_HALO = 3.0  # times that limit: a knot feels rows two cells away, and they feel others
_WORTH_CUTTING = 0.85  # of a crowded block's rows: if a half would hold more, nearly all are in the halo of both

_PLANE = np.array([[-np.inf, -np.inf], [np.inf, np.inf]])
_OUTWARDS = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class Region:
    """A `box`, with the `cells` of the census that touch it or its `halo`. Its edges are edges of cells."""

    box: Array
    halo: float
    cells: Cells

    @property
    def rows(self) -> int:
        """At least as many as its block holds."""
        return self.cells.total

    def divided(self, count: int) -> list["Region"]:
        """Into at most `count` regions, with about equally many rows of their own."""
        first = count // 2
        if not first or not (parts := self._cut(first / count)):
            return [self]
        return parts[0].divided(first) + parts[1].divided(count - first)

    def relieved(self) -> list["Region"]:
        """Halved for as long as it is crowded and that helps."""
        if self.rows <= CROWDED_ROWS:
            return [self]
        pieces = [piece for half in self._cut(0.5) for piece in half.relieved()]
        return pieces if pieces and max(piece.rows for piece in pieces) < _WORTH_CUTTING * self.rows else [self]

    def _cut(self, share: float) -> list["Region"]:
        """Across the longer side, with that `share` of its own rows in the first part; not if shorter than a halo."""
        own = self.cells.touching(self.box)
        axis = int(np.ptp(own.corners, axis=0).argmax())
        if np.ptp(own.corners[:, axis]) < self.halo:
            return []
        edges, column = np.unique(own.corners[:, axis], return_inverse=True)
        rows_below = np.cumsum(np.bincount(column, own.rows))[:-1]  # each edge but the first
        edge = edges[1 + np.abs(rows_below - share * own.total).argmin()]
        below = self.box.copy()
        below[1, axis] = edge
        above = self.box.copy()
        above[0, axis] = edge
        return [Region(box, self.halo, self.cells.touching(box + self.halo * _OUTWARDS)) for box in (below, above)]


@dataclass(frozen=True)
class Division:
    """The `boxes` cover the whole plane. Lattices with cells of up to `fine` metres can be solved block by block."""

    boxes: Array
    fine: float
    narrowest_bin: float  # see `Census`
    most_rows: int  # no block holds more, with its halo
    densest: Array  # a place amid the rows of the largest block

    @classmethod
    def of(cls, census: Census) -> Self:
        count = -(-census.cells.total // BLOCK_ROWS)
        for fine in _limits(census):
            regions = Region(_PLANE, _HALO * fine, census.cells).divided(count)
            if max(region.rows for region in regions) <= CROWDED_ROWS:
                break
        regions = [piece for region in regions for piece in region.relieved()]
        largest = max(regions, key=lambda region: region.rows)
        boxes = np.array([region.box for region in regions])
        return cls(boxes, fine, census.narrowest_bin, largest.rows, _median(largest.cells))

    def cut(self, problem: Problem) -> dict[int, Problem]:
        """The rows that each block needs, by its number, if it needs any."""
        order = np.argsort(problem.xy[:, 0])
        xy = problem.xy[order]
        parts = {}
        for number, box in enumerate(self.boxes + _HALO * self.fine * _OUTWARDS):
            strip = slice(*np.searchsorted(xy[:, 0], box[:, 0]))
            if len(rows := order[strip][inside(box, xy[strip])]):
                parts[number] = problem.take(rows)
        return parts


def _limits(census: Census) -> list[float]:
    """Those of `_FINE` in metres, as far as the bins allow. A bin is a cell of a lattice, so at least half as wide."""
    least = 2 * census.narrowest_bin
    spacing = census.spacing
    return sorted({max(factor * spacing, least) for factor in _FINE}, reverse=True)


def _median(cells: Cells) -> Array:
    """Of each coordinate of the rows."""
    order = np.argsort(cells.corners, axis=0)
    middle = (np.cumsum(cells.rows[order], axis=0) < cells.total / 2).sum(axis=0)
    return np.take_along_axis(cells.corners, order, axis=0)[middle, [0, 1]] + cells.width / 2
