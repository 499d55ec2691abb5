"""A short cut for the usual tile, whose sides follow the pixels': a share is then a width times a height."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cfgeo._covariates.bands import Read
from cfgeo._covariates.frame import Frame
from cfgeo._covariates.outlines import BLOCK, snapped
from cfgeo._geo.coordinates import Array
from cfgeo._geo.grid import Grid, Window
from cfgeo._geo.spans import expand_runs


def upright_sides(tile: Grid, frame: Frame) -> tuple[Array, Array] | None:
    """The `u` and the `v` of the tile's grid lines; None if they are turned, or may meet a seam."""
    transform = frame.transform
    if tile.crs != frame.crs or transform.b or transform.d:
        return None
    u = snapped((tile.west + tile.dx * np.arange(tile.width + 1) - transform.c) / transform.a, False)
    v = snapped((tile.north - tile.dy * np.arange(tile.height + 1) - transform.f) / transform.e, False)
    return None if frame.period is not None and (u.min() < 0 or u.max() > frame.distinct_columns) else (u, v)


def upright_sums(read: Read, frame: Frame, u: Array, v: Array, by_ground: bool) -> Array:
    """As `coverage.add_sums`: the weighted sum and the weight of each cell, as `(2, rows, columns)`."""
    sums = np.zeros((2, len(v) - 1, len(u) - 1))
    across = list(_overlaps(u, frame.shape[1]))
    for rows, heights in _overlaps(v, frame.shape[0]):
        if by_ground:
            heights.data *= frame.row_areas(rows.start + heights.indices + 0.5)
        for columns, widths in across:
            values = read(Window(rows, columns))
            gaps = np.isnan(values)
            if gaps.any():
                values[gaps] = 0
                sums[1] += (widths @ (heights @ (~gaps).astype(np.float64)).T).T
            else:
                sums[1] += np.outer(heights.sum(axis=1), widths.sum(axis=1))
            sums[0] += (widths @ (heights @ values).T).T
    return sums


def _overlaps(sides: Array, size: int) -> Iterator[tuple[slice, sparse.csr_array]]:
    """For each block along one axis, the pixels that are needed and each one's length within each cell."""
    first = max(int(sides.min()), 0)
    last = min(int(np.ceil(sides.max())), size)
    for start in range(first // BLOCK * BLOCK, last if first < last else 0, BLOCK):
        pixels = slice(max(start, first), min(start + BLOCK, last))
        within = np.clip(sides, pixels.start, pixels.stop) - pixels.start
        low = np.minimum(within[:-1], within[1:])
        high = np.maximum(within[:-1], within[1:])
        cell, pixel = expand_runs(low.astype(np.int64), (np.ceil(high) - np.floor(low)).astype(np.int64))
        lengths = np.minimum(high[cell], pixel + 1) - np.maximum(low[cell], pixel)
        yield pixels, sparse.csr_array((lengths, (cell, pixel)), shape=(len(low), pixels.stop - pixels.start))
