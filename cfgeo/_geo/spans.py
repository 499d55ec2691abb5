"""Which cell centres lie in which polygon, stored as runs of cells along each row.

GDAL's rasteriser would do for one small array. Runs are found once for a grid of any size, take little memory,
travel to workers, give any tile without touching geometry, and keep polygons that overlap apart.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from shapely import GeometryType

from cfgeo._geo.coordinates import Shapes
from cfgeo._geo.grid import Window

Ints = NDArray[np.int64]

_CHUNK = 50_000  # polygons at a time
PIXEL_DIGITS = 7  # decimals of a pixel that are clear of floating-point error


@dataclass(frozen=True)
class Spans:
    """Runs `start <= column < stop` of `row` that lie in the polygon `owner`, sorted by row and start."""

    row: NDArray[np.int32]
    start: NDArray[np.int32]
    stop: NDArray[np.int32]
    owner: NDArray[np.int32]

    def cells(self, window: Window) -> tuple[Ints, Ints]:
        """Each pair of a cell of the window, as a flat index into it, and a polygon that holds its centre."""
        first, last = np.searchsorted(self.row, np.array([window.rows.start, window.rows.stop], np.int32))
        left = window.columns.start
        right = window.columns.stop
        runs = first + np.flatnonzero((self.start[first:last] < right) & (self.stop[first:last] > left))
        start = np.maximum(self.start[runs], left)
        stop = np.minimum(self.stop[runs], right)
        run, cell = expand_runs((self.row[runs] - window.rows.start) * (right - left) + start - left, stop - start)
        return cell, self.owner[runs][run].astype(np.int64)

    def owners(self, window: Window) -> Ints:
        """For each cell, flat, the last of the polygons that hold its centre, or -1."""
        found = np.full(window.shape[0] * window.shape[1], -1)
        np.maximum.at(found, *self.cells(window))
        return found

    def counts(self, polygons: int) -> Ints:
        """The number of cell centres in each polygon."""
        return np.bincount(self.owner, self.stop - self.start, polygons).astype(np.int64)

    def overlap(self) -> float:
        """About what share of the cell centres lie in more than one polygon; exactly 0 if none do."""
        shared = np.minimum(self.stop[1:], self.stop[:-1]) - self.start[1:]
        total = (self.stop - self.start).sum(dtype=np.int64)
        return float(shared[(self.row[1:] == self.row[:-1]) & (shared > 0)].sum(dtype=np.int64) / max(total, 1))


def find_spans(shapes: Shapes, transform: Affine, shape: tuple[int, int]) -> Spans:
    """Scan polygons, which must be in the CRS of `transform`. Other geometries hold no centre.

    A centre on a border belongs to the polygon east or south of it, so that neighbours leave no gap.
    """
    chunks = [
        _scan(shapes[first : first + _CHUNK], first, ~transform, shape) for first in range(0, len(shapes) or 1, _CHUNK)
    ]
    row, start, stop, owner = np.concatenate(chunks, axis=1)
    order = np.argsort(row.astype(np.int64) * shape[1] + start, kind="stable")
    return Spans(row[order], start[order], stop[order], owner[order])


def single_parts(shapes: Shapes) -> tuple[Shapes, Ints]:
    """The points, lines and polygons that the shapes consist of, and the position of the shape of each."""
    owner = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > GeometryType.POLYGON).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owner = owner[index]
    return shapes, owner


def _scan(shapes: Shapes, first_owner: int, inverse: Affine, shape: tuple[int, int]) -> NDArray[np.int32]:
    parts, owner = single_parts(shapes)
    if shapely.get_num_interior_rings(parts).any():
        rings, part = shapely.get_rings(parts, return_index=True)
    else:  # a polygon is its own ring, and need not be copied
        part = np.flatnonzero(shapely.get_type_id(parts) == GeometryType.POLYGON)
        rings = parts[part]
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    # Centres are at whole numbers. Rounding makes a border through them behave the same along its whole length.
    u, v = (np.round(pixel - 0.5, PIXEL_DIGITS) for pixel in to_pixels(inverse, xy))
    edge = np.flatnonzero(ring[1:] == ring[:-1])
    upper = edge + (v[edge] > v[edge + 1])
    lower = 2 * edge + 1 - upper
    top, bottom = (np.ceil(v[end]).clip(0, shape[0]).astype(np.int64) for end in (upper, lower))
    crossing, row = expand_runs(top, bottom - top)
    upper = upper[crossing]
    lower = lower[crossing]
    column = np.ceil(u[upper] + (row - v[upper]) / (v[lower] - v[upper]) * (u[lower] - u[upper])).clip(0, shape[1])
    polygon = part[ring[upper]]
    order = np.lexsort((column, polygon * shape[0] + row))
    enter = order[::2]
    leave = order[1::2]
    runs = np.array([row[enter], column[enter], column[leave], owner[polygon[enter]] + first_owner], np.int32)
    return runs[:, runs[2] > runs[1]]


def to_pixels(inverse: Affine, xy: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Fractional (column, row) of coordinates, given the inverse of a raster's transform."""
    x, y = xy.T
    return inverse.a * x + inverse.b * y + inverse.c, inverse.d * x + inverse.e * y + inverse.f


def expand_runs(start: NDArray[np.integer], length: NDArray[np.integer]) -> tuple[Ints, Ints]:
    """Unroll runs of consecutive integers: the run of each element, and its value."""
    run = np.repeat(np.arange(len(start)), length)
    return run, np.arange(len(run)) + (start - (np.cumsum(length) - length))[run]
