"""A raster's values at points, given in pixel coordinates."""

import numpy as np

from cfgeo._covariates.bands import Read
from cfgeo._covariates.frame import Frame
from cfgeo._covariates.outlines import BLOCK
from cfgeo._geo.coordinates import Array
from cfgeo._geo.grid import Window
from cfgeo._geo.spans import Ints


def at_pixels(read: Read, frame: Frame, u: Array, v: Array, nearest: bool) -> Array:
    """Interpolate bilinearly, or take the pixel's own value. NaN in a gap and outside the raster, whose edge is in."""
    height, width = frame.shape
    if frame.wraps:
        u = np.where(u >= width, u - width, np.where(u < 0, u + width, u))
    values = np.full(len(u), np.nan)
    inside = np.flatnonzero((u >= 0) & (u <= width) & (v >= 0) & (v <= height))
    for rows in _by_block(inside, u, v):
        column = u if len(rows) == len(u) else u[rows]
        row = v if len(rows) == len(v) else v[rows]
        window = Window(_around(row, height), _around(column, width))
        padded = _padded(read, frame, window)
        values[rows] = _interpolate(padded, column - window.columns.start, row - window.rows.start, nearest)
    return values


def _padded(read: Read, frame: Frame, window: Window) -> Array:
    """The window with a rim of one pixel: its own edge, or the far side of a raster that goes round the Earth."""
    padded = np.pad(read(window), 1, mode="edge")
    width = frame.shape[1]
    if frame.wraps:
        for side, at_seam, column in ((0, window.columns.start == 0, width - 1), (-1, window.columns.stop == width, 0)):
            if at_seam:
                padded[:, side] = np.pad(read(Window(window.rows, slice(column, column + 1)))[:, 0], 1, mode="edge")
    return padded


def _around(pixels: Array, count: int) -> slice:
    return slice(max(int(pixels.min()) - 1, 0), min(int(pixels.max()) + 2, count))


def _by_block(rows: Ints, u: Array, v: Array) -> list[Ints]:
    """Group points so that the raster is read in blocks of a bounded size. Each group keeps its order."""
    if not len(rows):
        return []
    if np.ptp(u) < BLOCK and np.ptp(v) < BLOCK:
        return [rows]
    block = (v[rows].astype(np.int64) // BLOCK << 32) + u[rows].astype(np.int64) // BLOCK
    order = np.argsort(block, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(block[order])) + 1)


def _interpolate(padded: Array, u: Array, v: Array, nearest: bool) -> Array:
    """Bilinear weights are shared out among those of the four neighbours that hold data."""
    if nearest:
        return padded[v.astype(np.intp) + 1, u.astype(np.intp) + 1]
    values = _bilinear(padded, u, v)
    beside_gap = np.flatnonzero(np.isnan(values))
    if len(beside_gap):
        u = u[beside_gap]
        v = v[beside_gap]
        valid = ~np.isnan(padded)
        weight = np.where(np.isnan(_interpolate(padded, u, v, True)), np.nan, _bilinear(valid.astype(float), u, v))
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
