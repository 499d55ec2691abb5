"""The lattices of a fit to zones, and the *nodes* that stand for the pieces on them.

Zones show nothing much finer than themselves, so the ladder ends a little below their spacing. The pieces of a zone
that lie close together on its finest lattice, and agree in every term's inputs, are one node. A million cells then
cost about as much as a hundred nodes for each zone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.areal.pieces import Pieces, distinct_rows
from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.crossfit.lattice.ladder import Ladder, build_ladder
from cfgeo._core.crossfit.lattice.levels import row_order
from cfgeo._core.sites import Sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import Inputs, take_rows

_NODE_SIZE = 0.5  # in cells of the finest lattice; merging over this narrows that kernel by 3 %
_ODD = 0.382  # of a cell: keeps gridded units off the cells' edges

# Where a few zones are tiny and the others huge, the ladder stops at this many nodes.
_FREE_NODES = 200_000
_NODES_PER_ROW = 30


def hung(spacing: Array, corner: Array, sharp: bool) -> Ladder:
    """Lattices with room for keys on every side of the `corner`."""
    return Ladder(corner - spacing[-1] * (ROW // 2 + _ODD), spacing, sharp)


def zone_ladder(pieces: Pieces, centres: Sites, decay: float, sharp: bool) -> Ladder:
    """An octave finer than the ladder of points at the zones' `centres`, but down to the units' size at most.

    On that octave the field takes up most of what sets one zone apart from its neighbours, so maps show it.
    """
    spacing = build_ladder(centres, decay, sharp, repeated=True).spacing
    spacing = np.append(spacing, spacing[-1] * decay ** np.arange(1, max(round(-1 / np.log2(decay)), 1) + 1))
    most = max(_FREE_NODES, _NODES_PER_ROW * len(pieces.place))

    def is_too_fine(cell: float) -> bool:
        if cell < pieces.size / np.sqrt(2):
            return True
        return len(pieces.row) > most and len(distinct_rows(pieces.row, cells(pieces.xy, _NODE_SIZE * cell))[0]) > most

    while len(spacing) > 2 and is_too_fine(spacing[-1]):
        spacing = spacing[:-1]
    return hung(spacing, centres.origin, sharp)


def cells(xy: Array, side: float) -> Ints:
    """A number for the square of that `side` that holds each site."""
    east, north = ((xy - xy.min(axis=0)) / side + _ODD).astype(np.int64).T
    return north * (east.max() + 1) + east


@dataclass(frozen=True)
class Nodes:
    """In the solver's order. Each is at the centre of its pieces, by their shares."""

    of_piece: Ints
    row: Ints
    xy: Array
    inputs: Inputs

    @classmethod
    def of(cls, pieces: Pieces, shares: Array, ladder: Ladder, pool: Pool) -> Self:
        square = cells(pieces.xy, _NODE_SIZE * ladder.spacing[-1])
        first, node = distinct_rows(pieces.row, square, *pieces.inputs.values())
        pull = shares + np.finfo(float).tiny
        moves = (pieces.xy - pieces.xy[first][node]).T
        xy = (
            pieces.xy[first]
            + (np.array([np.bincount(node, pull * axis) for axis in moves]) / np.bincount(node, pull)).T
        )
        order = row_order(ladder, xy, pool)
        first = first[order]
        return cls(np.argsort(order)[node], pieces.row[first], xy[order], take_rows(pieces.inputs, first))
