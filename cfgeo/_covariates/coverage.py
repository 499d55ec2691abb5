"""The exact share of each pixel that a polygon covers, and sums weighted by it. Plain arrays, in pixel coordinates.

By Green's theorem, each edge adds the signed area between itself and the right side of every pixel that it crosses,
and its signed height to all pixels farther right. A running sum along a row then gives the shares.

exactextract finds the same shares, but takes some hundred times as long for a tile of small cells, refuses rotated
rasters, and has its own idea of a gap. GDAL's `average` is quick, but averages over a turned cell's bounding box.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.jit import inline, kernel
from cfgeo._geo.coordinates import Array
from cfgeo._geo.spans import Ints

MAX_CLASSES = 4096  # under one polygon; they are searched one by one, and more are measurements, not classes

_NOTHING = 1e-12  # of a pixel; a smaller share is what rounding leaves of a running sum
_TIE = 1e-7  # relative; classes whose areas differ by less are equally common


class Rings(NamedTuple):
    """Polygons of one part each. The first ring of a polygon is its shell; rings close by themselves."""

    uv: Array  # (vertices, 2): column and row
    first_vertex: Ints  # of each ring, and one past the last
    first_ring: Ints  # of each polygon, and one past the last

    def at(self, uv: Array) -> "Rings":
        """The same rings with their vertices moved."""
        return Rings(uv, self.first_vertex, self.first_ring)


@kernel
def quadrilaterals(corners: Array, cells: Ints) -> Array:
    """The four vertices of each cell, by flat index, from the `(rows + 1, columns + 1, 2)` corners of a lattice."""
    uv = np.empty((4 * len(cells), 2))
    for i in range(len(cells)):
        row, column = divmod(cells[i], corners.shape[1] - 1)
        for k in range(2):
            uv[4 * i, k] = corners[row, column, k]
            uv[4 * i + 1, k] = corners[row, column + 1, k]
            uv[4 * i + 2, k] = corners[row + 1, column + 1, k]
            uv[4 * i + 3, k] = corners[row + 1, column, k]
    return uv


@kernel
def measure(rings: Rings) -> tuple[Array, Array, Array]:
    """The (left, top, right, bottom) and area of each polygon, and the sign that makes each ring add or take away."""
    uv, first_vertex, first_ring = rings
    count = len(first_ring) - 1
    bounds = np.empty((4, count))
    areas = np.zeros(count)
    signs = np.empty(len(first_vertex) - 1)
    for polygon in range(count):
        left = top = np.inf
        right = bottom = -np.inf
        for ring in range(first_ring[polygon], first_ring[polygon + 1]):
            start = first_vertex[ring]
            before = first_vertex[ring + 1] - 1
            twice = 0.0
            for i in range(start, first_vertex[ring + 1]):
                twice += (uv[before, 0] + uv[i, 0] - 2 * uv[start, 0]) * (uv[before, 1] - uv[i, 1])
                left = min(left, uv[i, 0])
                right = max(right, uv[i, 0])
                top = min(top, uv[i, 1])
                bottom = max(bottom, uv[i, 1])
                before = i
            is_shell = ring == first_ring[polygon]
            signs[ring] = 1.0 if (twice > 0) == is_shell else -1.0
            areas[polygon] += signs[ring] * twice / 2
        bounds[0, polygon] = left
        bounds[1, polygon] = top
        bounds[2, polygon] = right
        bounds[3, polygon] = bottom
    return bounds, areas, signs


@kernel
def weighted_areas(rings: Rings, signs: Array, top: int, row_weights: Array) -> Array:
    """The area of each polygon, with a weight for each row from `top` on."""
    uv, first_vertex, first_ring = rings
    areas = np.zeros(len(first_ring) - 1)
    for polygon in range(len(areas)):
        origin = uv[first_vertex[first_ring[polygon]], 0]
        for ring in range(first_ring[polygon], first_ring[polygon + 1]):
            before = first_vertex[ring + 1] - 1
            for i in range(first_vertex[ring], first_vertex[ring + 1]):
                low = min(uv[before, 1], uv[i, 1])
                high = max(uv[before, 1], uv[i, 1])
                for row in range(math.floor(low), math.ceil(high) if high > low else math.floor(low)):
                    start = max(low, row)
                    end = min(high, row + 1)
                    along = ((start + end) / 2 - uv[before, 1]) / (uv[i, 1] - uv[before, 1])
                    width = uv[before, 0] + along * (uv[i, 0] - uv[before, 0]) - origin
                    height = math.copysign(end - start, uv[before, 1] - uv[i, 1])
                    areas[polygon] += signs[ring] * width * height * row_weights[row - top]
                before = i
    return areas


@inline
def _add_to_row(steps: Array, at: int, width: int, u0: float, u1: float, height: float) -> None:
    """The part of an edge that lies in one row, which begins at `steps[at]`."""
    low = min(u0, u1)
    high = max(u0, u1)
    if high <= 0:
        steps[at] += height
        return
    if low >= width:
        return
    column = int(max(low, 0.0))
    if low >= 0 and high <= column + 1:
        middle = (low + high) / 2 - column
        steps[at + column] += height * (1 - middle)
        steps[at + column + 1] += height * middle
        return
    slope = height / (high - low)
    if low < 0:
        steps[at] -= slope * low
        low = 0.0
    while low < high and column < width:
        end = min(high, column + 1.0)
        part = slope * (end - low)
        middle = (low + end) / 2 - column
        steps[at + column] += part * (1 - middle)
        steps[at + column + 1] += part * middle
        low = end
        column += 1


@inline
def _trace(
    rings: Rings, signs: Array, bounds: Array, polygon: int, block: tuple[int, int, int, int], steps: Array
) -> tuple[int, int, int, int]:
    """Fill `steps` with the changes of the share along each row of the polygon's box within the block.

    Both the block and the box that is returned are (left, top, width, height); the box counts from the block's corner.
    """
    uv, first_vertex, first_ring = rings
    left = math.floor(max(bounds[0, polygon], block[0]))
    top = math.floor(max(bounds[1, polygon], block[1]))
    width = max(math.ceil(min(bounds[2, polygon], block[0] + block[2])) - left, 0)
    height = max(math.ceil(min(bounds[3, polygon], block[1] + block[3])) - top, 0)
    for i in range(height * (width + 1)):
        steps[i] = 0.0
    for ring in range(first_ring[polygon], first_ring[polygon + 1]):
        before = first_vertex[ring + 1] - 1
        for i in range(first_vertex[ring], first_vertex[ring + 1]):
            descends = uv[before, 1] < uv[i, 1]
            upper = before if descends else i
            lower = i if descends else before
            before = i
            v = max(uv[upper, 1] - top, 0.0)
            last = min(uv[lower, 1] - top, height)
            if v >= last:
                continue
            sign = signs[ring] if descends else -signs[ring]
            slope = (uv[lower, 0] - uv[upper, 0]) / (uv[lower, 1] - uv[upper, 1])
            u = uv[upper, 0] - left + slope * (v - (uv[upper, 1] - top))
            row = int(v)
            while v < last:
                end = min(last, row + 1.0)
                ahead = u + slope * (end - v)
                _add_to_row(steps, row * (width + 1), width, u, ahead, sign * (end - v))
                u = ahead
                v = end
                row += 1
    return left - block[0], top - block[1], width, height


@kernel
def add_sums(
    rings: Rings,
    signs: Array,
    bounds: Array,
    chosen: Ints,
    corner: tuple[int, int],
    values: Array,
    row_weights: Array,
    out: Array,
) -> None:
    """Add to `out[0]` each chosen polygon's weighted sum of a block, and to `out[1]` its weight. NaN is a gap."""
    block = (corner[0], corner[1], values.shape[1], values.shape[0])
    steps = np.empty(block[3] * (block[2] + 1))
    for polygon in chosen:
        left, top, width, height = _trace(rings, signs, bounds, polygon, block, steps)
        for row in range(height):
            share = total = weight = 0.0
            for column in range(width):
                share += steps[np.uintp(row * (width + 1) + column)]
                value = values[np.uintp(top + row), np.uintp(left + column)]
                if share > _NOTHING and not np.isnan(value):
                    total += share * value
                    weight += share
            out[0, polygon] += total * row_weights[top + row]
            out[1, polygon] += weight * row_weights[top + row]


@kernel
def spread(
    rings: Rings, signs: Array, bounds: Array, chosen: Ints, corner: tuple[int, int], densities: Array, out: Array
) -> None:
    """Add to each pixel of `out[0]` the chosen polygons' densities times their shares, and to `out[1]` the shares."""
    block = (corner[0], corner[1], out.shape[2], out.shape[1])
    steps = np.empty(block[3] * (block[2] + 1))
    for polygon in chosen:
        left, top, width, height = _trace(rings, signs, bounds, polygon, block, steps)
        for row in range(height):
            share = 0.0
            for column in range(width):
                share += steps[row * (width + 1) + column]
                if share > _NOTHING:
                    out[0, top + row, left + column] += share * densities[polygon]
                    out[1, top + row, left + column] += share


@inline
def _count(classes: Array, weights: Array, first: int, end: int, value: float, weight: float) -> int:
    """Add a weight to its class among those from `first` to `end`, and return the new end."""
    for i in range(first, end):
        if classes[i] == value:
            weights[i] += weight
            return end
    classes[end] = value
    weights[end] = weight
    return end + 1


@inline
def _commonest(classes: Array, weights: Array, first: int, end: int) -> float:
    """Of classes that tie, the lowest."""
    most = 0.0
    for i in range(first, end):
        most = max(most, weights[i])
    best = np.inf
    for i in range(first, end):
        best = min(best, classes[i] if weights[i] >= most * (1 - _TIE) else np.inf)
    return best


@kernel
def tally(
    rings: Rings,
    signs: Array,
    bounds: Array,
    chosen: Ints,
    corner: tuple[int, int],
    values: Array,
    row_weights: Array,
    is_split: NDArray[np.bool_],
    modes: Array,
    out: Array,
) -> tuple[int, int]:
    """Put in `modes` the commonest class under each chosen polygon that is a whole shape and wholly in the block.

    For any other, fill the rows of `out` with the polygon, a class and its area, for as long as there is room.
    Returns the number of chosen polygons that are done, which is -1 if one has too many classes, and of entries.
    """
    block = (corner[0], corner[1], values.shape[1], values.shape[0])
    steps = np.empty(block[3] * (block[2] + 1))
    classes = out[1]
    weights = out[2]
    end = 0
    for done in range(len(chosen)):
        if end + MAX_CLASSES >= len(classes):
            return done, end
        first = end
        polygon = chosen[done]
        left, top, width, height = _trace(rings, signs, bounds, polygon, block, steps)
        for row in range(height):
            share = 0.0
            for column in range(width):
                share += steps[np.uintp(row * (width + 1) + column)]
                value = values[np.uintp(top + row), np.uintp(left + column)]
                if share > _NOTHING and not np.isnan(value):
                    end = _count(classes, weights, first, end, value, share * row_weights[top + row])
                    if end - first > MAX_CLASSES:
                        return -1, 0
        is_cut = bounds[0, polygon] < block[0] or bounds[2, polygon] > block[0] + block[2]
        is_cut = is_cut or bounds[1, polygon] < block[1] or bounds[3, polygon] > block[1] + block[3]
        if is_cut or is_split[polygon]:
            for i in range(first, end):
                out[0, i] = polygon
        elif end > first:
            modes[polygon] = _commonest(classes, weights, first, end)
            end = first
    return len(chosen), end


@kernel
def merge_tallies(owners: Ints, classes: Array, weights: Array, out: Array) -> None:
    """For tallies sorted by owner, put in `out` each owner's commonest class."""
    distinct = np.empty(len(owners))
    totals = np.empty(len(owners))
    end = 0
    for i in range(len(owners)):
        end = _count(distinct, totals, 0, end, classes[i], weights[i])
        if i + 1 == len(owners) or owners[i + 1] != owners[i]:
            out[owners[i]] = _commonest(distinct, totals, 0, end)
            end = 0
