"""Where the pixels of a raster, or the cells of a grid, lie on the Earth."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from affine import Affine
from pyproj import CRS

from cfgeo._geo.coordinates import Array, degrees_per_unit, move
from cfgeo._geo.grid import Grid
from cfgeo._geo.spans import to_pixels

_CLOSES = 0.05  # of a pixel: how far from a whole turn a global raster may end, given axes stored as float32


@dataclass(frozen=True)
class Frame:
    """`shape` pixels, placed in `crs` by `transform`. Pixel coordinates are `u` along a row and `v` down a column."""

    crs: CRS
    transform: Affine
    shape: tuple[int, int]

    @classmethod
    def of(cls, grid: Grid) -> Self:
        return cls(grid.crs, grid.transform, grid.shape)

    @property
    def middle(self) -> float:
        """The x of the centre."""
        return self.transform.c + (self.transform.a * self.shape[1] + self.transform.b * self.shape[0]) / 2

    @property
    def period(self) -> float | None:
        """The number of columns in a whole turn of longitude, if rows follow the parallels."""
        turn = turn_of(self.crs)
        return None if turn is None or self.transform.d else turn / abs(self.transform.a)

    @property
    def wraps(self) -> bool:
        """Whether the last column is the first one's neighbour."""
        period = self.period
        return period is not None and abs(self.shape[1] - period) < _CLOSES

    @property
    def distinct_columns(self) -> int:
        """The width, less any columns that show the same longitudes a second time."""
        period = self.period
        return self.shape[1] if period is None else min(self.shape[1], int(np.ceil(period - _CLOSES)))

    def pixels(self, xy: Array) -> Array:
        """`(n, 2)` pixel coordinates of points in the frame's own CRS."""
        return np.column_stack(to_pixels(~self.transform, xy))

    def locate(self, xy: Array, crs: CRS) -> tuple[Array, Array]:
        """The `u` and `v` of points in any CRS, at the turn of longitude that is nearest to the middle."""
        xy = move(xy, crs, self.crs)
        if (turn := turn_of(self.crs)) is not None:
            xy = np.column_stack([xy[:, 0] - turn * np.round((xy[:, 0] - self.middle) / turn), xy[:, 1]])
        return to_pixels(~self.transform, xy)

    def row_areas(self, v: Array) -> Array:
        """The relative area on the ground of a pixel at each `v`: a pixel in degrees shrinks towards the poles."""
        if not self.crs.is_geographic:
            return np.ones(len(v))
        y = self.transform.f + self.transform.e * v + self.transform.d * self.shape[1] / 2
        half = abs(self.transform.e) / 2
        edges = np.clip(np.array([y - half, y + half]) * degrees_per_unit(self.crs), -90, 90)
        south, north = np.sin(np.radians(edges))
        return north - south


def turn_of(crs: CRS) -> float | None:
    """A whole turn of longitude in the units of `crs`; None for a plane."""
    return 360 / degrees_per_unit(crs) if crs.is_geographic else None
