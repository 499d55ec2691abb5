"""The cells of a tile in the pixels of a frame, without making a polygon of each or reprojecting every corner."""

from functools import lru_cache
from typing import Any

import numpy as np

from cfgeo._covariates import coverage
from cfgeo._covariates.coverage import Rings
from cfgeo._covariates.frame import Frame, turn_of
from cfgeo._covariates.outlines import Outlines, polygon_outlines, snapped
from cfgeo._covariates.rings import BEND, short_way
from cfgeo._geo.coordinates import Array, expressible, move
from cfgeo._geo.grid import Grid, Window
from cfgeo._geo.masks import Cells
from cfgeo._geo.spans import Ints

_KNOTS = 9  # along a tile's side; a spline through them stands in for PROJ, which takes longer than all the rest
_SPLINE_ERROR = 1e-6  # of a pixel; where the spline misses by more, every corner is reprojected
_PROBES = np.linspace(0, 1, 2 * _KNOTS - 1)  # every other one is a knot, and the rest test the spline
_DEGREE = 5


def cell_outlines(grid: Grid, window: Window, index: Ints, frame: Frame, snap: bool = False) -> Outlines:
    """As `polygon_outlines` for some cells of a tile, by flat index. Polygons are made only if sides bend."""
    corners = _corners(grid.part(window), frame)
    if corners is None:
        rows, columns = np.divmod(index, window.shape[1])
        boxes = grid.boxes(rows + window.rows.start, columns + window.columns.start)
        return polygon_outlines(boxes, grid.crs, frame, snap)
    uv = coverage.quadrilaterals(snapped(corners, snap and grid.crs != frame.crs), index)
    each = np.arange(len(index) + 1)
    return Outlines.of(len(index), each[:-1], Rings(uv, 4 * each, each))


def cell_centres(grid: Grid, cells: Cells, frame: Frame) -> tuple[Array, Array]:
    """As `frame.locate` for the centres of some cells of a tile."""
    tile = grid.part(cells.window)
    if grid.crs != frame.crs:
        centres = _by_spline(_probes(tile, frame), tile, np.arange(0.5, tile.height), np.arange(0.5, tile.width))
        if centres is not None and (frame.period is None or _is_within(centres[..., 0], frame.shape[1])):
            u, v = centres.reshape(-1, 2).take(cells.index, axis=0).T
            return u, v
    return frame.locate(cells.centres, grid.crs)


def cell_areas(grid: Grid, frame: Frame) -> Array:
    """The area in pixels of a few cells that are spread over a grid, those in its corners among them."""
    centres = _lattice(grid, np.linspace(0.5, grid.height - 0.5, _KNOTS), np.linspace(0.5, grid.width - 0.5, _KNOTS))
    steps = np.array([[-grid.dx, 0], [grid.dx, 0], [0, -grid.dy], [0, grid.dy]]) / 2
    xy = move((centres + steps[:, None]).reshape(-1, 2), grid.crs, frame.crs).reshape(len(steps), -1, 2)
    across = short_way(xy[1] - xy[0], frame.crs)
    up = short_way(xy[3] - xy[2], frame.crs)
    return np.abs((across[:, 0] * up[:, 1] - across[:, 1] * up[:, 0]) / frame.transform.determinant)


def _is_within(u: Array, width: int) -> bool:
    return bool(u.min() >= 0 and u.max() <= width)


def _lattice(grid: Grid, rows: Array, columns: Array) -> Array:
    xy = np.empty((len(rows), len(columns), 2))
    xy[..., 0] = grid.west + columns * grid.dx
    xy[..., 1] = grid.north - rows[:, None] * grid.dy
    return xy.reshape(-1, 2)


def _exactly(tile: Grid, frame: Frame, rows: Array, columns: Array) -> Array:
    """`(rows, columns, 2)` places in a tile, in pixels. Longitudes stay together, near the frame's middle."""
    xy = move(_lattice(tile, rows, columns), tile.crs, frame.crs)
    if (turn := turn_of(frame.crs)) is not None and tile.crs != frame.crs:
        first = xy[0] - [turn * np.round((xy[0, 0] - frame.middle) / turn), 0]
        xy = first + short_way(xy - xy[0], frame.crs) if expressible(xy).all() else np.full_like(xy, np.nan)
    return frame.pixels(xy).reshape(len(rows), len(columns), 2)


def _probes(tile: Grid, frame: Frame) -> Array:
    return _exactly(tile, frame, _PROBES * tile.height, _PROBES * tile.width)


@lru_cache(maxsize=1)
def _cardinal_splines() -> Any:
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(_PROBES[::2], np.eye(_KNOTS), k=_DEGREE)


def _by_spline(probes: Array, tile: Grid, rows: Array, columns: Array) -> Array | None:
    """As `_exactly`; None if the projection is not smooth enough over the tile."""
    weights = _cardinal_splines()

    def smooth(down: Array, across: Array) -> Array:
        along = np.einsum("cj,ijk->ick", weights(across), probes[::2, ::2] - probes[0, 0]).reshape(_KNOTS, -1)
        uv = np.einsum("ri,ic->rc", weights(down), along) + np.tile(probes[0, 0], len(across))
        return uv.reshape(len(down), len(across), 2)

    if not np.abs(smooth(_PROBES, _PROBES) - probes).max() <= _SPLINE_ERROR:
        return None
    return smooth(rows / tile.height, columns / tile.width)


def _corners(tile: Grid, frame: Frame) -> Array | None:
    """`(rows + 1, columns + 1, 2)` corners of the cells in pixels; None if straight sides between them will not do."""
    rows = np.arange(tile.height + 1.0)
    columns = np.arange(tile.width + 1.0)
    if tile.crs == frame.crs:
        return _exactly(tile, frame, rows, columns)
    probes = _probes(tile, frame)
    if not _are_straight(probes, tile):
        return None
    corners = _by_spline(probes, tile, rows, columns)
    if corners is None:
        corners = _exactly(tile, frame, rows, columns)
        return corners if min(tile.shape) > 1 and _are_straight(corners, tile) else None
    return corners


def _are_straight(places: Array, tile: Grid) -> bool:
    """From evenly spaced places over the tile: a side strays from its chord by an eighth of its second difference."""
    spacings = np.array(tile.shape) / (np.array(places.shape[:2]) - 1)
    bends = [np.abs(np.diff(places, 2, axis)).max() / (8 * spacing**2) for axis, spacing in enumerate(spacings)]
    return bool(np.max(bends) <= BEND)
