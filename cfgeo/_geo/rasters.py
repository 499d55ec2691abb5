"""Read one band of a raster at points, over polygons or on a grid. Only the blocks that are needed are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from pyproj import CRS

from cfgeo._geo.coordinates import Array, Shapes, move, project_shapes, unwrap
from cfgeo._geo.crs import parse_crs
from cfgeo._geo.grid import Grid, Window
from cfgeo._geo.spans import PIXEL_DIGITS, Ints, find_spans, to_pixels
from cfgeo.errors import InputError

_BLOCK = 1024  # pixels along the side of the most that is read at once: 8 MB
_FINER = 1.2  # a cell or polygon must cover this many pixels to be averaged; below that, interpolation is better
_WARP_ERROR = 0.001  # of a pixel; GDAL's default of an eighth would show in the averages


@contextmanager
def open_raster(path: str) -> Iterator[Any]:
    """Open a local raster; a failure to open or read it becomes an `InputError`."""
    import rasterio

    if not Path(path).exists():
        raise InputError(f"The raster {path} does not exist.")
    try:
        with rasterio.open(path) as dataset:
            yield dataset
    except rasterio.errors.RasterioError as error:
        cure = "Give a whole GeoTIFF; for a vector file, pass cfgeo.read(path)."
        raise InputError(f"{path} cannot be read as a raster ({error.__cause__ or error}). {cure}") from None


@dataclass(frozen=True)
class Band:
    """A band of a raster file. It holds no open file, so it can be sent to threads and workers."""

    path: str
    index: int  # from 1
    name: str | None
    crs: CRS
    transform: Affine
    shape: tuple[int, int]

    @property
    def middle(self) -> float:
        """The x of the raster's centre."""
        return self.transform.c + (self.transform.a * self.shape[1] + self.transform.b * self.shape[0]) / 2

    def at_points(self, xy: Array, crs: CRS, categorical: bool) -> Array:
        """Interpolate bilinearly, or take the pixel's own value if `categorical`. NaN where that pixel is nodata."""
        u, v = (np.round(pixel, PIXEL_DIGITS) for pixel in self._pixels(xy, crs))
        values = np.full(len(xy), np.nan)
        inside = np.flatnonzero((u >= 0) & (u < self.shape[1]) & (v >= 0) & (v < self.shape[0]))
        with open_raster(self.path) as dataset:
            for rows in _by_block(inside, u, v):
                column, row = (u, v) if len(rows) == len(u) else (u[rows], v[rows])
                window = Window(_around(row, self.shape[0]), _around(column, self.shape[1]))
                local = column - window.columns.start, row - window.rows.start
                values[rows] = _interpolate(self._read(dataset, window), *local, categorical)
        return values

    def over_polygons(self, shapes: Shapes, crs: CRS, categorical: bool) -> Array:
        """The mean, or the mode if `categorical`, of the valid pixels whose centres are in each polygon.

        NaN for a polygon that holds none or is about as small as a pixel, and for other geometries.
        """
        shapes = project_shapes(shapes, crs, self.crs, self.middle)
        large = shapely.area(shapes) > _FINER * abs(self.transform.determinant)
        spans = find_spans(np.where(large, shapes, np.array(None)), self.transform, self.shape)
        values = np.full(len(shapes), np.nan)
        if not len(spans.row):
            return values
        extent = Window(slice(spans.row[0], spans.row[-1] + 1), slice(spans.start.min(), spans.stop.max()))
        parts = []
        with open_raster(self.path) as dataset:
            for tile in extent.tiles():
                cell, owner = spans.cells(tile)
                if len(cell):
                    pixels = pd.DataFrame({"owner": owner, "value": self._read(dataset, tile).ravel()[cell]}).dropna()
                    parts.append(_tally(pixels, categorical))
        result = _combine(pd.concat(parts), categorical)
        values[result.index] = result
        return values

    def is_finer_than(self, grid: Grid) -> bool:
        """Whether a cell in the middle of `grid` covers several pixels."""
        x = grid.west + grid.dx * grid.width / 2
        y = grid.north - grid.dy * grid.height / 2
        u, v = self._pixels(np.array([[x, y], [x + grid.dx, y], [x, y + grid.dy]]), grid.crs)
        return bool(abs((u[1] - u[0]) * (v[2] - v[0]) - (u[2] - u[0]) * (v[1] - v[0])) > _FINER)

    def over_cells(self, grid: Grid, categorical: bool) -> Array:
        """The mean, or the mode if `categorical`, of the valid pixels under each cell of one tile's grid; flat."""
        corners = move(shapely.get_coordinates(shapely.box(*grid.bounds)), grid.crs, self.crs)
        # GDAL does not wrap longitudes, so the raster is moved by a whole turn where it counts them differently.
        turns = np.unique(np.round(corners - unwrap(corners, self.crs, self.middle))[:, 0])
        with open_raster(self.path) as dataset:
            parts = [self._warp(dataset, grid, categorical, turn) for turn in turns]
            return self._unscaled(dataset, np.fmax.reduce(parts).ravel())

    def _warp(self, dataset: Any, grid: Grid, categorical: bool, shift: float) -> Array:
        from rasterio.enums import Resampling
        from rasterio.vrt import WarpedVRT

        nodata = dataset.nodatavals[self.index - 1]
        if nodata is None and dataset.dtypes[self.index - 1].startswith("float"):
            nodata = np.nan
        a, b, c, d, e, f = self.transform[:6]
        source = {"src_transform": Affine(a, b, c + shift, d, e, f), "src_nodata": nodata, "UNIFIED_SRC_NODATA": "NO"}
        target = {"crs": grid.crs.to_wkt(), "transform": grid.transform, "width": grid.width, "height": grid.height}
        method = {"resampling": Resampling.mode if categorical else Resampling.average, "tolerance": _WARP_ERROR}
        with WarpedVRT(dataset, **source, **target, **method, nodata=np.nan, dtype="float64") as warped:
            return warped.read(self.index)

    def _pixels(self, xy: Array, crs: CRS) -> tuple[Array, Array]:
        return to_pixels(~self.transform, unwrap(move(xy, crs, self.crs), self.crs, self.middle))

    def _read(self, dataset: Any, window: Window) -> Array:
        ranges = tuple((int(axis.start), int(axis.stop)) for axis in window)
        pixels = dataset.read(self.index, window=ranges, masked=True)
        return self._unscaled(dataset, pixels.astype(np.float64).filled(np.nan))

    def _unscaled(self, dataset: Any, values: Array) -> Array:
        values[np.isinf(values)] = np.nan
        return values * dataset.scales[self.index - 1] + dataset.offsets[self.index - 1]


def read_bands(path: str) -> list[Band]:
    """Describe the bands of a raster file."""
    with open_raster(path) as dataset:
        if not dataset.count:
            raise InputError(f"{path} has no raster band. Save the variable that you need as a GeoTIFF.")
        if not dataset.crs:
            raise InputError(f"The raster {path} has no CRS. Assign one, for example with `rio edit-info --crs`.")
        place = parse_crs(dataset.crs.to_wkt()), dataset.transform, dataset.shape
        return [Band(path, index, name, *place) for index, name in enumerate(dataset.descriptions, 1)]


def _around(pixels: Array, count: int) -> slice:
    return slice(max(int(pixels.min()) - 1, 0), min(int(pixels.max()) + 2, count))


def _by_block(rows: Ints, u: Array, v: Array) -> list[Ints]:
    """Group points so that the raster is read in blocks of a bounded size. Each group keeps its order."""
    if not len(rows):
        return []
    if np.ptp(u) < _BLOCK and np.ptp(v) < _BLOCK:
        return [rows]
    block = (v[rows].astype(np.int64) // _BLOCK << 32) + u[rows].astype(np.int64) // _BLOCK
    order = np.argsort(block, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(block[order])) + 1)


def _interpolate(block: Array, u: Array, v: Array, nearest: bool) -> Array:
    """Bilinear weights are shared out among those of the four neighbours that hold data."""
    if nearest:
        return block[v.astype(np.intp), u.astype(np.intp)]
    padded = np.pad(block, 1, mode="edge")
    values = _bilinear(padded, u, v)
    beside_gap = np.flatnonzero(np.isnan(values))
    if len(beside_gap):
        u = u[beside_gap]
        v = v[beside_gap]
        valid = ~np.isnan(padded)
        weight = np.where(np.isnan(_interpolate(block, u, v, True)), np.nan, _bilinear(valid.astype(float), u, v))
        values[beside_gap] = _bilinear(np.where(valid, padded, 0), u, v) / weight
    return values


def _bilinear(padded: Array, u: Array, v: Array) -> Array:
    right = u + 0.5
    down = v + 0.5
    width = padded.shape[1]
    column = right.astype(np.intp)
    row = down.astype(np.intp)
    right -= column
    down -= row
    corner = row * width + column
    flat = padded.ravel()
    a, b, c, d = (flat[shift:].take(corner) for shift in (0, 1, width, width + 1))
    top = a + right * (b - a)
    bottom = c + right * (d - c)
    return top + down * (bottom - top)


def _tally(pixels: pd.DataFrame, categorical: bool) -> pd.DataFrame:
    if categorical:
        return pixels.groupby(["owner", "value"], as_index=False).size()
    return pixels.groupby("owner", as_index=False).agg(value=("value", "sum"), size=("value", "size"))


def _combine(tallies: pd.DataFrame, categorical: bool) -> pd.Series:
    """Per polygon, the mean or the most frequent value; of values that tie, the lowest."""
    if categorical:
        counts = tallies.groupby(["owner", "value"], as_index=False).sum()
        ranked = counts.sort_values("size", ascending=False, kind="stable")
        return ranked.drop_duplicates("owner").set_index("owner")["value"]
    totals = tallies.groupby("owner").sum()
    return totals["value"] / totals["size"]
