"""The compiled loops: sums over the points within reach of each target.

Points are sorted into horizontal strips as tall as the reach, and by easting within a strip, so a target's
neighbours are three contiguous runs. Empty strips cost nothing, however far apart the points are.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._core.jit import inline, kernel

_CUT = 3.0  # the kernel ends where it has fallen to exp(-3) = 0.05
_TAPER = 0.8  # and is brought smoothly to zero over this much of the exponent before that


class Strips(NamedTuple):
    """Points in strip order, as the kernels read them."""

    x: Array
    y: Array
    strips: Array  # floor(y / reach) of each occupied strip
    starts: NDArray[np.int64]  # where each begins, then the number of points
    reach: float


def reach_of(bandwidth: float, gaussian: bool) -> float:
    """The distance at which the kernel is zero."""
    return float(bandwidth * (np.sqrt(_CUT) if gaussian else _CUT))


def into_strips(xy: Array, reach: float) -> tuple[Strips, NDArray[np.int64]]:
    """Index the points; also return the order in which the kernels expect their values."""
    strip = np.floor(xy[:, 1] / reach)
    order = np.lexsort((xy[:, 0], strip))
    strip = strip[order]
    starts = np.flatnonzero(np.diff(strip, prepend=-np.inf))
    return Strips(xy[order, 0], xy[order, 1], strip[starts], np.append(starts, len(xy)), float(reach)), order


@inline
def _first_from(values: Array, low: int, high: int, target: float) -> int:
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < target:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _nearby_strips(points: Strips, y: float) -> tuple[int, int]:
    own = np.floor(y / points.reach)
    count = len(points.strips)
    first = _first_from(points.strips, 0, count, own - 1)
    return first, _first_from(points.strips, first, min(first + 3, count), own + 2)


@inline
def _run(points: Strips, strip: int, x: float) -> tuple[np.uint64, np.uint64]:
    """Unsigned, so that the loop over it has no test for negative indices and vectorises."""
    end = points.starts[strip + 1]
    first = _first_from(points.x, points.starts[strip], end, x - points.reach)
    return np.uint64(first), np.uint64(_first_from(points.x, first, end, x + points.reach))


@inline
def _decay(u: float) -> float:
    """`exp(-u)`, within 1e-6 on [0, 3] and 1e-4 on [0, 8], without a library call."""
    t = u / -16
    e = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720)))))
    e *= e
    e *= e
    e *= e
    return e * e


@inline
def _weight(squared: float, gaussian: bool) -> float:
    """The tapered kernel at a squared distance in bandwidths."""
    u = squared if gaussian else np.sqrt(squared)
    u = u if u < _CUT else _CUT
    t = (_CUT - u) / _TAPER
    t = t if t < 1 else 1.0
    return _decay(u) * t * t * (3 - 2 * t)


@kernel
def gather(sites: Strips, totals: Array, knots: Array, bandwidth: float, gaussian: bool, out: Array) -> None:
    """Per knot: the rows in reach, then the sums of `k**2` times each of the four rows of `totals`."""
    scale = 1 / bandwidth**2
    for c in range(len(knots)):
        x, y = knots[c, 0], knots[c, 1]
        rows = mass = s0 = s1 = s2 = 0.0
        first, last = _nearby_strips(sites, y)
        for strip in range(first, last):
            low, high = _run(sites, strip, x)
            for i in range(low, high):
                k2 = _weight(((sites.x[i] - x) ** 2 + (sites.y[i] - y) ** 2) * scale, gaussian) ** 2
                count = totals[0, i]
                rows += count if k2 > 1e-20 else 0.0
                mass += k2 * count
                s0 += k2 * totals[1, i]
                s1 += k2 * totals[2, i]
                s2 += k2 * totals[3, i]
        out[c, 0] = rows
        out[c, 1] = mass
        out[c, 2] = s0
        out[c, 3] = s1
        out[c, 4] = s2


@kernel
def blend(knots: Strips, models: Array, sites: Array, bandwidth: float, gaussian: bool, out: Array) -> None:
    """Per site: the sums of `k`, of `k**2 / v` and of `mean * k**2 / v`, where `v = sigma2 * (1 / s0 + 1 / k)`.

    The rows of `models` are `mean`, `s0` and `s0 / sigma2`.
    """
    scale = 1 / bandwidth**2
    for i in range(len(sites)):
        x, y = sites[i, 0], sites[i, 1]
        cover = precision = total = 0.0
        first, last = _nearby_strips(knots, y)
        for strip in range(first, last):
            low, high = _run(knots, strip, x)
            for c in range(low, high):
                k = _weight(((knots.x[c] - x) ** 2 + (knots.y[c] - y) ** 2) * scale, gaussian)
                share = k * k * k * models[2, c] / (k + models[1, c])
                cover += k
                precision += share
                total += share * models[0, c]
        out[i, 0] = cover
        out[i, 1] = precision
        out[i, 2] = total


@kernel
def crowding(points: Strips, counts: Array, targets: Array, bandwidth: float, out: Array) -> None:
    """Per target: the sum of `count * exp(-d / bandwidth)` within the reach, which is at most 8 bandwidths."""
    for i in range(len(targets)):
        x, y = targets[i, 0], targets[i, 1]
        total = 0.0
        first, last = _nearby_strips(points, y)
        for strip in range(first, last):
            low, high = _run(points, strip, x)
            for j in range(low, high):
                distance = np.sqrt((points.x[j] - x) ** 2 + (points.y[j] - y) ** 2)
                term = counts[j] * _decay(distance / bandwidth)
                total += term if distance < points.reach else 0.0
        out[i] = total
