"""Polygons as outlines in the pixels of a frame, and the blocks of the frame that they meet."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import shapely
from pyproj import CRS

from cfgeo._covariates.coverage import Rings, measure
from cfgeo._covariates.frame import Frame
from cfgeo._covariates.rings import as_polygons, only_parts, projected_rings
from cfgeo._geo.coordinates import Array, Shapes
from cfgeo._geo.grid import Window
from cfgeo._geo.spans import PIXEL_DIGITS, Ints

BLOCK = 1024
"""Pixels along the side of the most that is read at once: 8 MB."""

_ROUND_TRIP = 1e-4  # of a pixel: a reprojected vertex this near to a pixel's side was meant to lie on it


@dataclass(frozen=True)
class Outlines:
    """The parts of `count` shapes. See `coverage.measure` for the last three arrays."""

    count: int
    owner: Ints  # the shape of each part
    rings: Rings
    bounds: Array
    part_areas: Array
    signs: Array

    @classmethod
    def of(cls, count: int, owner: Ints, rings: Rings) -> Self:
        return cls(count, owner, rings, *measure(rings))

    @property
    def areas(self) -> Array:
        """Of each shape, in pixels."""
        return self.by_shape(self.part_areas)

    def by_shape(self, values: Array) -> Array:
        """Add up values of the parts."""
        return np.bincount(self.owner, values, self.count).astype(np.float64, copy=False)

    def polygons(self, parts: Ints) -> Shapes:
        """Some parts, in rising order, as geometry."""
        return shapely.make_valid(as_polygons(only_parts(self.rings, np.isin(np.arange(len(self.owner)), parts))))

    def copies(self, frame: Frame) -> Iterator[Self]:
        """The outlines at each turn of longitude at which some of them meet the frame."""
        period = frame.period
        if period is None or not len(self.owner):
            yield self
            return
        period = frame.shape[1] if frame.wraps else period
        first = int(np.floor(-self.bounds[2].max() / period)) + 1
        for turns in range(first, int(np.ceil((frame.shape[1] - self.bounds[0].min()) / period))):
            if not turns:
                yield self
                continue
            shift = np.array([turns * period, 0])
            rings = self.rings.at(self.rings.uv + shift)
            yield replace(self, rings=rings, bounds=self.bounds + np.tile(shift, 2)[:, None])

    def blocks(self, parts: Ints, shape: tuple[int, int]) -> Iterator[tuple[Window, Ints]]:
        """What is needed of each block of a raster, and the parts that meet it. Blocks do not depend on the parts."""
        left, top, right, bottom = self.bounds
        for rows, in_rows in _strips(parts, top, bottom, shape[0]):
            for columns, chosen in _strips(in_rows, left, right, shape[1]):
                yield Window(_reach(top[chosen], bottom[chosen], rows), columns), chosen


def _strips(parts: Ints, starts: Array, stops: Array, size: int) -> Iterator[tuple[slice, Ints]]:
    if not len(parts):
        return
    if len(parts) < len(starts):
        starts = starts[parts]
        stops = stops[parts]
    whole = _reach(starts, stops, slice(0, size))
    if whole.start >= whole.stop:
        return
    if whole.start // BLOCK == (whole.stop - 1) // BLOCK:  # the kernels pass over any part that misses the block
        yield whole, parts
        return
    for first in range(whole.start // BLOCK * BLOCK, whole.stop, BLOCK):
        strip = slice(first, min(first + BLOCK, size))
        meets = (starts < strip.stop) & (stops > strip.start)
        if meets.any():
            yield _reach(starts[meets], stops[meets], strip), parts[meets]


def _reach(starts: Array, stops: Array, within: slice) -> slice:
    return slice(int(max(starts.min(), within.start)), int(np.ceil(min(stops.max(), within.stop))))


def polygon_outlines(shapes: Shapes, crs: CRS, frame: Frame, snap: bool = False) -> Outlines:
    """Other geometries have no part, nor has a polygon that the frame's CRS cannot express.

    With `snap`, a vertex that reprojection has moved a hair off a pixel's side is put back on it.
    """
    rings, owner = projected_rings(shapes, crs, frame.crs, abs(frame.transform.determinant) ** 0.5)
    uv = snapped(frame.pixels(rings.uv), snap and crs != frame.crs)
    return Outlines.of(len(shapes), owner, rings.at(uv))


def snapped(uv: Array, reprojected: bool) -> Array:
    """Put vertices back on the sides of pixels, so that no sliver of a neighbouring pixel is covered."""
    whole = np.rint(uv)
    return np.where(np.abs(uv - whole) < (_ROUND_TRIP if reprojected else 10.0**-PIXEL_DIGITS), whole, uv)
