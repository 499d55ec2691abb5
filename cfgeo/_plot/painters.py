"""Putting values on axes: the cells of a grid, or points, lines and polygons."""

from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from pyproj import CRS
from shapely import GeometryType

from cfgeo._geo.coordinates import Array, Shapes, has_geometry, project_shapes, site_coordinates
from cfgeo._geo.grid import Grid
from cfgeo._geo.spans import Ints, single_parts
from cfgeo._io.write.styles import NO_DATA

_MAX_PIXELS = 3000  # along a side; a larger grid is thinned
_MAX_DOTS = 100_000  # more points are averaged in small squares
_MAX_VECTORS = 10_000  # more shapes go into a PDF or SVG as an image
_MAX_OUTLINED = 500  # the outlines of more shapes would hide their colours
_BACKGROUND = "#e6e6e6"  # darker than the lightest colour of each ramp
_DARK_BACKGROUND = "#a8a8a8"  # for pale dots and lines that have no outline
_SQUARES = 24  # along a side, to measure how much of the frame the dots occupy
_INK = 14_000  # square points that all dots share, however clustered
_SPREAD_INK = 60_000  # and what they gain if they occupy the whole frame
_DOT_SIZES = (1.0, 36)  # square points: still visible, and matplotlib's default
_DOTS_PER_SQUARE = 6  # when averaging, so that few squares are empty by chance
_MAX_SQUARES = 600  # along a side: about the pixels of a panel


class GridPainter:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.bounds = grid.bounds
        self.background = _BACKGROUND

    def paint(self, ax: Axes, values: Array, colours: dict[str, Any]) -> None:
        grid = self.grid
        step = -(-max(self.grid.shape) // _MAX_PIXELS)
        shown = values[::step, ::step]
        east = grid.west + shown.shape[1] * step * grid.dx
        south = grid.north - shown.shape[0] * step * grid.dy
        ax.imshow(shown, extent=(grid.west, east, south, grid.north), origin="upper", interpolation="none", **colours)


class FeaturePainter:
    """Projects the shapes once, for any number of layers."""

    def __init__(self, table: GeoDataFrame, crs: CRS) -> None:
        shapes = np.asarray(table.geometry.array)
        present = has_geometry(shapes)
        plain = shapely.get_type_id(shapes) == GeometryType.POINT
        points = np.flatnonzero(present & plain)
        others = np.flatnonzero(present & ~plain)
        parts, owner = single_parts(project_shapes(shapes[others], table.crs, crs))
        dimension = np.where(shapely.is_empty(parts), -1, shapely.get_dimensions(parts))
        self.lines = _paths(parts[dimension == 1], closed=False), others[owner[dimension == 1]]
        self.areas = _paths(parts[dimension == 2], closed=True), others[owner[dimension == 2]]
        self.xy = np.vstack(
            [site_coordinates(table.geometry.iloc[points], crs), shapely.get_coordinates(parts[dimension == 0])]
        )
        self.dots: Ints = np.concatenate([points, others[owner[dimension == 0]]])
        thin = len(self.lines[1]) or _MAX_OUTLINED < len(self.dots) <= _MAX_DOTS
        self.background = _DARK_BACKGROUND if thin else _BACKGROUND
        corners = np.vstack([self.xy, shapely.bounds(parts).reshape(-1, 2)])
        self.bounds = (*np.nanmin(corners, axis=0), *np.nanmax(corners, axis=0))

    def paint(self, ax: Axes, values: Array, colours: dict[str, Any]) -> None:
        colours = colours | {"cmap": colours["cmap"].with_extremes(bad=NO_DATA)}
        if len(self.areas[1]):
            # Smoothing the edges of many small cells would let the background show between them.
            outline = {"edgecolors": "#00000055", "linewidths": 0.25}
            seamless = {"edgecolors": "face", "linewidths": 0.1, "antialiaseds": False}
            _add(ax, *self.areas, values, colours | (outline if len(self.areas[1]) <= _MAX_OUTLINED else seamless))
        if len(self.lines[1]):
            _add(ax, *self.lines, values, colours | {"facecolors": "none", "linewidths": 1.5})
        if len(self.dots) > _MAX_DOTS:
            self._average(ax, values[self.dots], colours)
        elif len(self.dots):
            size = self._dot_size()
            edge: dict[str, Any] = {
                "edgecolors": "#00000088",
                "linewidths": 0.3 if len(self.dots) <= _MAX_OUTLINED else 0,
            }
            many = len(self.dots) > _MAX_VECTORS
            x, y = self.xy.T
            ax.scatter(x, y, size, values[self.dots], plotnonfinite=True, rasterized=many, **edge, **colours)

    def _dot_size(self) -> float:
        """In square points. Dots that are spread evenly grow to fill the frame; clustered ones would hide others."""
        west, south, east, north = self.bounds
        side = max(east - west, north - south, 1e-9) / (_SQUARES - 0.01)  # the far edge falls in the last square
        squares = (self.xy - (west, south)) // side
        occupied = len(np.unique(squares @ (1, _SQUARES))) / _SQUARES**2
        return float(np.clip((_INK + _SPREAD_INK * occupied**2) / len(self.dots), *_DOT_SIZES))

    def _average(self, ax: Axes, values: Array, colours: dict[str, Any]) -> None:
        west, south, east, north = self.bounds
        step = max(east - west, north - south) / min(np.sqrt(len(values) / _DOTS_PER_SQUARE), _MAX_SQUARES)
        known = np.isfinite(values)
        column, row = ((self.xy[known] - (west, south)) // step).astype(np.intp).T
        shape = int((north - south) // step) + 1, int((east - west) // step) + 1
        cell = row * shape[1] + column
        size = shape[0] * shape[1]
        with np.errstate(invalid="ignore"):
            means = np.bincount(cell, values[known], size) / np.bincount(cell, minlength=size)
        extent = (west, west + shape[1] * step, south, south + shape[0] * step)
        clear = colours | {"cmap": colours["cmap"].with_extremes(bad=(0, 0, 0, 0))}
        ax.imshow(means.reshape(shape), extent=extent, origin="lower", interpolation="none", **clear)


def _add(ax: Axes, paths: list[Path], rows: Ints, values: Array, properties: dict[str, Any]) -> None:
    collection = PathCollection(paths, array=values[rows], rasterized=len(rows) > _MAX_VECTORS, **properties)
    ax.add_collection(collection, autolim=False)


def _paths(parts: Shapes, closed: bool) -> list[Path]:
    """A path for each line or polygon. Holes are wound against their shells, so that they stay empty."""
    if not len(parts):
        return []
    rings = shapely.get_rings(shapely.normalize(parts)) if closed else parts
    ends = np.cumsum(shapely.get_num_coordinates(rings))
    codes = np.full(ends[-1], Path.LINETO)
    codes[np.append(0, ends[:-1])] = Path.MOVETO
    if closed:
        codes[ends - 1] = Path.CLOSEPOLY
    cuts = np.cumsum(shapely.get_num_coordinates(parts))[:-1]
    return list(map(Path, np.split(shapely.get_coordinates(rings), cuts), np.split(codes, cuts)))
