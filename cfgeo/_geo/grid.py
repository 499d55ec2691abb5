"""A north-up grid of cells, and its tiles."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray
from pyproj import CRS

from cfgeo._geo.coordinates import Array, Shapes, degrees_per_unit
from cfgeo.errors import InputError, either

TILE = 256
"""Cells along the side of a tile. Every computation uses the same tiles, so results do not depend on who runs it."""

CELL_SIZE = either("cell_size", "--cell-size")  # as messages call it
MAX_CELLS = 10**10  # 40 GB for each layer on disk; more is most likely a cell size in the wrong unit

_SLACK = 0.01  # of a cell: bounds that overshoot a grid line by less do not add a row or column


class Window(NamedTuple):
    """A block of cells, usable as an index into a 2-D array."""

    rows: slice
    columns: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    def tiles(self) -> Iterator["Window"]:
        """Its tiles, row by row from the north-west."""
        for top in range(self.rows.start, self.rows.stop, TILE):
            rows = slice(top, min(top + TILE, self.rows.stop))
            for left in range(self.columns.start, self.columns.stop, TILE):
                yield Window(rows, slice(left, min(left + TILE, self.columns.stop)))


Tile = tuple[Window, Mapping[str, Array]]
"""A window and its values by layer; no layers if the whole window is masked."""


@dataclass(frozen=True)
class Grid:
    """`height` rows from `north` down and `width` columns from `west` on. Lengths are in the units of `crs`."""

    crs: CRS
    west: float
    north: float
    dx: float
    dy: float
    width: int = 1
    height: int = 1

    @classmethod
    def from_transform(cls, transform: Affine, shape: Sequence[int], crs: CRS) -> Self:
        if transform.b or transform.d or transform.a <= 0 or transform.e >= 0:
            raise InputError("The grid is rotated or not north-up. Warp the raster to a north-up grid first.")
        return cls(crs, transform.c, transform.f, transform.a, -transform.e, shape[1], shape[0])

    @property
    def transform(self) -> Affine:
        return Affine(self.dx, 0, self.west, 0, -self.dy, self.north)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def size(self) -> int:
        return self.height * self.width

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return self.west, self.north - self.height * self.dy, self.west + self.width * self.dx, self.north

    @property
    def whole(self) -> Window:
        return Window(slice(0, self.height), slice(0, self.width))

    @property
    def cell_metres(self) -> tuple[float, float]:
        """The width and height of a cell in metres; for degrees, at the middle of the grid."""
        x, y = metres_per_unit(self.crs, self.north - self.height * self.dy / 2)
        return self.dx * x, self.dy * y

    def by_step(self, tiles: Iterable[Tile]) -> Iterator[tuple[int, Tile]]:
        """A series of maps comes as all the tiles of its first time, then all of the next. Gives each its step."""
        count = math.ceil(self.height / TILE) * math.ceil(self.width / TILE)
        return ((number // count, tile) for number, tile in enumerate(tiles))

    def part(self, window: Window) -> Self:
        """The grid of one window."""
        west = self.west + window.columns.start * self.dx
        north = self.north - window.rows.start * self.dy
        return replace(self, west=west, north=north, height=window.shape[0], width=window.shape[1])

    def covering(self, bounds: Sequence[float]) -> Self:
        """The smallest grid with the same grid lines that covers (west, south, east, north)."""
        left, right = ((x - self.west) / self.dx for x in (bounds[0], bounds[2]))
        top, bottom = ((self.north - y) / self.dy for y in (bounds[3], bounds[1]))
        cells = max(right - left, 1) * max(bottom - top, 1)
        if not cells <= MAX_CELLS:
            raise InputError(
                f"Cells of {self.cell_metres[0]:g} metres would make a grid of {cells:,.0f} cells; the limit is "
                f"{MAX_CELLS:,}. " + CELL_SIZE + " is in metres, whatever the CRS of the data."
            )
        row = math.floor(top + _SLACK)
        column = math.floor(left + _SLACK)
        rows = slice(row, max(math.ceil(bottom - _SLACK), row + 1))
        return self.part(Window(rows, slice(column, max(math.ceil(right - _SLACK), column + 1))))

    def axes(self, window: Window) -> tuple[Array, Array]:
        """The x of each column's centre and the y of each row's."""
        x = self.west + (np.arange(window.columns.start, window.columns.stop) + 0.5) * self.dx
        return x, self.north - (np.arange(window.rows.start, window.rows.stop) + 0.5) * self.dy

    def centres(self, window: Window) -> Array:
        """The centres of the cells, as `(rows, columns, 2)`."""
        x, y = self.axes(window)
        xy = np.empty((len(y), len(x), 2))
        xy[..., 0] = x
        xy[..., 1] = y[:, None]
        return xy

    def boxes(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Shapes:
        """Cells as polygons. Neighbours share their corners exactly."""
        west, east = (self.west + (columns + step) * self.dx for step in (0, 1))
        north, south = (self.north - (rows + step) * self.dy for step in (0, 1))
        return shapely.box(west, south, east, north)


def metres_per_unit(crs: CRS, y: float) -> tuple[float, float]:
    """The length of one unit of x and of y; for a geographic CRS, at the latitude `y`."""
    geod = crs.get_geod() if crs.is_geographic else None
    factor = crs.axis_info[0].unit_conversion_factor
    if geod is None:
        return factor, factor
    latitude = math.radians(y * degrees_per_unit(crs))
    w = math.sqrt(1 - geod.es * math.sin(latitude) ** 2)
    return factor * geod.a * math.cos(latitude) / w, factor * geod.a * (1 - geod.es) / w**3


def regular_grid(crs: CRS, cell_size: float, bounds: Sequence[float]) -> Grid:
    """Cells of `cell_size` metres over `bounds`, with grid lines on multiples of their size."""
    x, y = metres_per_unit(crs, (bounds[1] + bounds[3]) / 2)
    return Grid(crs, 0.0, 0.0, cell_size / x, cell_size / y).covering(bounds)


def check_length(value: object, name: str) -> float:
    """A length in metres as given by a user."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 < float(value) < math.inf:
        raise InputError(name + f" must be a positive number of metres, not {value!r}.")
    return float(value)
