"""The share of each cell of a grid that lies in each of some polygons."""

import numpy as np
from pyproj import CRS
from scipy import sparse

from cfgeo._covariates import coverage
from cfgeo._covariates.frame import Frame
from cfgeo._covariates.outlines import Outlines, polygon_outlines
from cfgeo._geo.coordinates import Array, Shapes
from cfgeo._geo.grid import Grid
from cfgeo._geo.spans import Ints


def outlines_on(grid: Grid, shapes: Shapes, crs: CRS) -> Outlines:
    """Their `areas` are in cells."""
    return polygon_outlines(shapes, crs, Frame.of(grid), snap=True)


def cell_shares(grid: Grid, outlines: Outlines, least: float) -> tuple[Ints, Ints, Array]:
    """Each polygon, the flat index of a cell that it meets, and its share of that cell, if above the `least`."""
    ones = np.ones(len(outlines.owner))
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    for copy in outlines.copies(Frame.of(grid)):
        for part, owner in enumerate(copy.owner.tolist()):
            for window, chosen in copy.blocks(np.array([part]), grid.shape):
                sums = np.zeros((2, *window.shape))
                corner = (window.columns.start, window.rows.start)
                coverage.spread(copy.rings, copy.signs, copy.bounds, chosen, corner, ones, sums)
                row, column = np.nonzero(sums[1])
                cell = (row + corner[1]) * grid.width + column + corner[0]
                found.append((np.full(len(cell), owner), cell, sums[1, row, column]))
    shape, cell, share = map(np.concatenate, zip(*found, strict=True))
    merged = sparse.csr_array((share, (shape, cell)), shape=(outlines.count, grid.size)).tocoo()  # parts add up
    kept = merged.data > least
    return merged.row[kept].astype(np.int64), merged.col[kept].astype(np.int64), np.minimum(merged.data[kept], 1)
