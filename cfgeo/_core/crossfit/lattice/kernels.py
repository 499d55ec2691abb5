"""The hot loops between rows and knots.

Knots lie on a square lattice, and a row feels the 4 x 4 knots around its cell. Rows are in Z-order, so those of one
cell form a *run* that shares one patch of knots, held in registers. Rows are cut into chunks, and each chunk has
private copies (*slots*) of the knots that it touches: threads never write to the same memory, and sums do not
depend on the number of threads. Unsigned indices spare numba's check for negative ones.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Bools, Floats, Ints
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import CHUNK, PATCH_FITS, Lanes, load, splat, splat_entry, store
from cfgeo._core.jit import inline, kernel

BLOCK = 128  # rows whose kernel weights are computed together, and stay in the first cache
_WEIGHTED = np.uint64(BLOCK)  # where the weighted values follow those weights
BITS = 24  # a knot's key is (north << BITS) + east, in cells, plus 1 each way
ROW = 1 << BITS

# In place of a patch, a run may have one slot of its own, or not lie on the level at all.
PRIVATE = -1
ABSENT = -2
NO_CELL = -1  # the cell of an absent run

NO_PROXIES = -1  # in place of their level
CHEBYSHEV = (1 - np.cos(np.pi * np.arange(1, 8, 2) / 8)) / 2
"""Where the proxy points lie along each side of a cell."""
_LAGRANGE = np.linalg.inv(np.vander(CHEBYSHEV)).astype(np.float32)  # by falling power and by point
_EAST_CUBICS = np.tile(_LAGRANGE, 4)
_NORTH_CUBICS = np.repeat(_LAGRANGE, 4, axis=1)


@inline
def knot_weights(east: float, north: float, sharp: bool) -> Any:
    """The weights of a patch's knots, for a site at (east, north) within the cell.

    With d in cells they are (1 - d/2)^4 if `sharp` and (1 - d^2/4)^4 if not: an exponential and a Gaussian kernel
    tapered to zero at two cells. The first is scaled to sum to 1. The second does so by itself to within 0.5 %.
    """
    knot_east, knot_north = lanes.patch_offsets()
    dx, dy = splat(east) - knot_east, splat(north) - knot_north
    if sharp:
        k = lanes.positive(splat(2.0) - lanes.sqrt(dx * dx + dy * dy))
        return normalised_square(k * k)
    k = lanes.positive(splat(4.0) - dx * dx - dy * dy)
    k = k * k
    return k * k * splat(5 / (1024 * np.pi))


@inline
def normalised_square(weights: Any) -> Any:
    square = weights * weights
    return square * splat(np.float32(1) / lanes.total(square))


@inline
def _cubic(coefficients: Lanes, position: float) -> Any:
    x = splat(position)
    return ((load(coefficients, 0) * x + load(coefficients, 1)) * x + load(coefficients, 2)) * x + load(coefficients, 3)


@kernel
def _weigh(
    xy: Array, first: int, density: float, sharp: bool, proxy: bool, squared: bool, within: Floats, out: Lanes
) -> None:
    """Fill `out` with the weights of the block of rows that starts at `first`. `xy` is flat."""
    count = np.uint64(min(2 * BLOCK, len(xy) - 2 * first))
    start = np.uint64(2 * first)
    for j in range(count):
        position = xy[start + j] * density
        within[j] = position - np.floor(position)
    if proxy:
        for j in range(count >> np.uint64(1)):
            store(out, j, _cubic(_EAST_CUBICS, within[j + j]) * _cubic(_NORTH_CUBICS, within[j + j + np.uint64(1)]))
        return
    for j in range(count >> np.uint64(1)):
        store(out, j, knot_weights(within[j + j], within[j + j + np.uint64(1)], sharp))
    if squared:
        for j in range(count >> np.uint64(1)):
            store(out, j, normalised_square(load(out, j)))


@inline
def _gather_by_fours(knots: Lanes, starts: NDArray[np.int32], run: int, block: Lanes, first: int, count: int) -> None:
    """Gather a run to one row of its patch at a time. The `block` has the kernel weights, then the weighted values."""
    for row in range(4):
        slot = starts[run, row]
        west = load(knots, slot)
        near_west = load(knots, slot + 1)
        near_east = load(knots, slot + 2)
        east = load(knots, slot + 3)
        for i in range(first, first + count):
            value = load(block, _WEIGHTED + i)
            west = west + splat_entry(block, i, 4 * row) * value
            near_west = near_west + splat_entry(block, i, 4 * row + 1) * value
            near_east = near_east + splat_entry(block, i, 4 * row + 2) * value
            east = east + splat_entry(block, i, 4 * row + 3) * value
        store(knots, slot, west)
        store(knots, slot + 1, near_west)
        store(knots, slot + 2, near_east)
        store(knots, slot + 3, east)


def scratch() -> tuple[Floats, Lanes]:
    """`within` and `weights`, for one thread's calls of `transfer`."""
    return np.empty(2 * BLOCK, np.float32), lanes.empty(2 * BLOCK)


@kernel
def transfer(
    first: int,
    last: int,
    within: Floats,
    weights: Lanes,
    xy: Array,
    density: Array,
    sharp: bool,
    proxy_level: int,
    mean_square: float,
    chunk_runs: Ints,
    chunk_slots: Ints,
    run_rows: NDArray[np.uint32],
    run_slots: NDArray[np.int32],
    knots: Lanes,
    fold: NDArray[np.uint8],
    values: Lanes,
    squared: bool,
    blend_scale: Lanes,
    blend: Ints,
    blend_weight: Floats,
    blend_mask: Lanes,
    gather: Ints,
    gather_weight: Floats,
    gather_mask: Lanes,
) -> None:
    """For each chunk from `first` to `last`: blend some levels' knots onto `values`, then gather for others.

    blend:   values[i] += blend_scale[level] * blend_weight[i] * blend_mask[fold[i]] * sum over c of k(i, c) * knots[c]
    gather:  knots[c] = sum over i of k(i, c) * gather_weight[i] * gather_mask[fold[i]] * values[i]

    A run with a private slot in place of a patch blends with k = 1 and gathers with k = `mean_square`. The knots
    of `proxy_level` are proxy points, and their k is Lagrange's.
    """
    in_block = np.uint64(BLOCK - 1)
    for chunk in range(first, last):
        for level in blend:
            scale = load(blend_scale, level)
            is_proxy = level == proxy_level
            weighed = np.uint64(0)  # the end of the block whose weights are at hand
            for run in range(np.uint64(chunk_runs[level, chunk]), np.uint64(chunk_runs[level, chunk + 1])):
                start = np.uint64(run_rows[run])
                stop = np.uint64(run_rows[run + np.uint64(1)])
                if run_slots[run, 1] == ABSENT:
                    continue
                if run_slots[run, 1] == PRIVATE:
                    for i in range(start, stop):
                        factor = scale * splat(blend_weight[i]) * load(blend_mask, fold[i])
                        store(values, i, load(values, i) + factor * load(knots, run_slots[run, 0]))
                    continue
                if start >= weighed:
                    weighed = (start | in_block) + np.uint64(1)
                    _weigh(xy, np.int64(weighed) - BLOCK, density[level], sharp, is_proxy, squared, within, weights)
                near = lanes.patch_load(knots, run_slots, run)
                for i in range(start, stop):
                    factor = scale * splat(blend_weight[i]) * load(blend_mask, fold[i])
                    store(values, i, load(values, i) + factor * lanes.patch_dot(near, weights, i & in_block))
        for level in gather:
            for slot in range(chunk_slots[level, chunk], chunk_slots[level, chunk + 1]):
                store(knots, slot, splat(0.0))
            is_proxy = level == proxy_level
            weighed = np.uint64(0)  # the end of the block whose weights are at hand
            for run in range(np.uint64(chunk_runs[level, chunk]), np.uint64(chunk_runs[level, chunk + 1])):
                start = np.uint64(run_rows[run])
                stop = np.uint64(run_rows[run + np.uint64(1)])
                if run_slots[run, 1] == ABSENT:
                    continue
                if run_slots[run, 1] == PRIVATE:
                    for i in range(start, stop):
                        value = splat(mean_square * gather_weight[i]) * load(gather_mask, fold[i]) * load(values, i)
                        store(knots, run_slots[run, 0], load(knots, run_slots[run, 0]) + value)
                    continue
                if start >= weighed:
                    weighed = (start | in_block) + np.uint64(1)
                    _weigh(xy, np.int64(weighed) - BLOCK, density[level], sharp, is_proxy, squared, within, weights)
                if not PATCH_FITS:
                    for i in range(start, stop):
                        value = splat(gather_weight[i]) * load(gather_mask, fold[i]) * load(values, i)
                        store(weights, _WEIGHTED + (i & in_block), value)
                    _gather_by_fours(knots, run_slots, run, weights, start & in_block, stop - start)
                    continue
                sums = lanes.patch_zero()
                for i in range(start, stop):
                    value = splat(gather_weight[i]) * load(gather_mask, fold[i]) * load(values, i)
                    sums = lanes.patch_add(sums, weights, i & in_block, value)
                lanes.patch_deposit(knots, run_slots, run, sums)


@kernel
def merge_copies(knots: Lanes, copies: NDArray[np.int32], owners: NDArray[np.int32]) -> None:
    """Give every slot of a knot that several chunks touch the sum of them all."""
    for k in range(len(copies)):
        store(knots, owners[k], load(knots, owners[k]) + load(knots, copies[k]))
    for k in range(len(copies)):
        store(knots, copies[k], load(knots, owners[k]))


@kernel
def find_runs(xy: Array, density: float, present: Bools, cells: Ints, rows: NDArray[np.uint32]) -> int:
    """Write each run's first row and its cell's key, with the chunk in the top bits. Returns the number of runs."""
    count = 0
    last = np.int64(-1)
    for i in range(len(xy) // 2):
        cell = (((i // CHUNK << BITS) + np.int64(xy[2 * i + 1] * density)) << BITS) + np.int64(xy[2 * i] * density)
        cell = cell if present[i] else np.int64(NO_CELL)
        cells[count] = cell
        rows[count] = i
        count += (cell != last) | (i % BLOCK == 0)
        last = cell
    rows[count] = len(xy) // 2
    return count


@kernel
def place_knots(cells: Ints, runs: Ints, at: Ints, run_slots: NDArray[np.int32], keys: Ints) -> int:
    """List in order the knots around the sorted `cells`, by merging the streams of their patches' four rows.

    `cells` ends in a sentinel, `runs` says whose cell each is, and `at` starts as four zeros. Writes the slot at
    which each row of each run's patch starts, and returns the number of slots.
    """
    count = 0
    last = -1
    for _ in range(4 * len(runs)):
        row = 0
        key = cells[at[0]]
        for other in range(1, 4):
            if cells[at[other]] + other * ROW < key:
                row = other
                key = cells[at[other]] + other * ROW
        for new in range(key if key > last else last + 1, key + 4):
            keys[count] = new
            count += 1
        last = key + 3
        run_slots[runs[at[row]], row] = count - 4
        at[row] += 1
    return count
