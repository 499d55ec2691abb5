"""Counts of polygons, shared by area among other polygons or among the cells of a grid. Totals are conserved."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from pyproj import CRS

from cfgeo._covariates import coverage
from cfgeo._covariates.features import Attribute, counts_of, ground_areas, is_areal
from cfgeo._covariates.frame import Frame, turn_of
from cfgeo._covariates.outlines import Outlines, polygon_outlines
from cfgeo._covariates.rings import polygon_parts, projected_parts
from cfgeo._geo.coordinates import Array, Shapes
from cfgeo._geo.grid import Grid, Window
from cfgeo._geo.spans import Ints
from cfgeo.errors import InputError, either

_SLIVER = 1e-9  # of a polygon; what is left of a neighbour that only touches it
_FINE_PIXELS = 1000  # along the side of a typical polygon; edges are reprojected to a thousandth of one


def counts_in_polygons(source: Attribute, shapes: Shapes, crs: CRS) -> Array:
    """What each shape gets of the source's counts; NaN for one that meets none of them."""
    home = source.features.crs
    parts, owner = polygon_parts(source.shapes, home)
    densities = _densities(counts_of(source), owner, ground_areas(parts, home))
    parts = parts[np.isfinite(densities)]
    densities = densities[np.isfinite(densities)]
    if not len(parts):
        return np.full(len(shapes), np.nan)
    targets, row = projected_parts(shapes, crs, home, np.sqrt(np.median(shapely.area(parts))) / _FINE_PIXELS)
    tree = shapely.STRtree(parts)
    total = np.zeros(len(shapes))
    met = np.zeros(len(shapes), bool)
    turn = turn_of(home)
    for shift in [0] if turn is None else [-turn, 0, turn]:
        shifted = shapely.transform(targets, lambda xy, by=shift: xy + [by, 0])
        target, part = tree.query(shifted, "intersects")
        shared = ground_areas(shapely.intersection(shifted[target], parts[part]), home)
        total += np.bincount(row[target], shared * densities[part], len(shapes))
        met[row[target[shared > _SLIVER * ground_areas(shifted, home)[target]]]] = True
    return np.where(met, total, np.nan)


def _densities(counts: Array, owner: Ints, areas: Array) -> Array:
    """Of each part. The parts of one shape have the same."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return counts[owner] / np.bincount(owner, areas, len(counts))[owner]


@dataclass(frozen=True)
class CellCounts:
    """The source's polygons on a grid, ready to give any tile its share."""

    frame: Frame
    outlines: Outlines
    densities: Array  # of each part, by the ground area of `Frame.row_areas`

    @classmethod
    def of(cls, source: Attribute, grid: Grid) -> Self:
        frame = Frame.of(grid)
        outlines = polygon_outlines(source.shapes, source.features.crs, frame, snap=True)
        areas = _areas_by_row(outlines, frame) if grid.crs.is_geographic else outlines.part_areas
        return cls(frame, outlines, _densities(counts_of(source), outlines.owner, areas))

    def on(self, window: Window) -> Array:
        """Flat; NaN in cells that meet no polygon with a count."""
        sums = np.zeros((2, *window.shape))
        corner = (window.columns.start, window.rows.start)
        for copy in self.outlines.copies(self.frame):
            left, top, right, bottom = copy.bounds
            meets = (left < window.columns.stop) & (right > corner[0]) & (top < window.rows.stop) & (bottom > corner[1])
            chosen = np.flatnonzero(meets & np.isfinite(self.densities))
            coverage.spread(copy.rings, copy.signs, copy.bounds, chosen, corner, self.densities, sums)
        row_areas = self.frame.row_areas(np.arange(window.rows.start, window.rows.stop) + 0.5)
        return np.where(sums[1] > 0, sums[0] * row_areas[:, None], np.nan).ravel()


def _areas_by_row(outlines: Outlines, frame: Frame) -> Array:
    """Each part's area as its cells will add it up, with the rows weighted; also where it reaches beyond the grid."""
    if not len(outlines.owner):
        return np.empty(0)
    top = int(np.floor(outlines.bounds[1].min()))
    row_areas = frame.row_areas(np.arange(top, np.ceil(outlines.bounds[3].max()) + 1) + 0.5)
    return coverage.weighted_areas(outlines.rings, outlines.signs, top, row_areas)


def require_areas(name: str, shapes: Shapes) -> None:
    """A count is summed over an area, so a point or a line can get none."""
    if not is_areal(shapes):
        cure = either(f"give {name!r} without cfgeo.summed", f"leave out --summed {name}")
        raise InputError(
            f"{name!r} is summed over each row's area, and points and lines have none. Give the rows areas, for "
            "example with "
            + either("buffer()", "a buffer in a GIS")
            + "; or, for the count of the pixel or polygon at each site, "
            + cure
            + "."
        )
