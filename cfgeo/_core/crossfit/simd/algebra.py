"""Compiled arithmetic on lanes, between the passes over the lattices.

Row kernels take a span of rows that starts on a chunk, and write their sums per chunk, so that the sums do not
depend on how chunks are shared among threads.
"""

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import CHUNK, LANES, Lanes, load, splat, store
from cfgeo._core.jit import kernel

Bits = NDArray[np.uint16]
Bytes = NDArray[np.uint8]


@kernel
def products(start: int, stop: int, left: Lanes, right: Lanes, columns: Floats, out: Floats) -> None:
    """Per chunk: `left . right` into `out[chunk, 0]`, then each of the `(p, n)` columns dotted with `right`."""
    for first in range(start, stop, CHUNK):
        begin = np.uint64(first)
        end = np.uint64(min(first + CHUNK, stop))
        sums = out[first // CHUNK]
        total = splat(0.0)
        for i in range(begin, end):
            total = total + load(left, i) * load(right, i)
        store(sums, 0, total)
        for j in range(len(columns)):
            total = splat(0.0)
            for i in range(begin, end):
                total = total + splat(columns[j, i]) * load(right, i)
            store(sums, j + 1, total)


@kernel
def gram(start: int, stop: int, left: Lanes, right: Lanes, out: Floats) -> None:
    """Per chunk: the product of every lane of `left` with every lane of `right`."""
    for first in range(start, stop, CHUNK):
        sums = out[first // CHUNK]
        sums[:] = 0
        for k in range(0, left.shape[1], 4):  # four sums, so that each multiply-add need not wait for the last
            one = two = three = four = splat(0.0)
            for i in range(np.uint64(first), np.uint64(min(first + CHUNK, stop))):
                value = load(right, i)
                one = one + splat(left[i, k]) * value
                two = two + splat(left[i, k + 1]) * value
                three = three + splat(left[i, k + 2]) * value
                four = four + splat(left[i, k + 3]) * value
            store(sums, k, one)
            store(sums, k + 1, two)
            store(sums, k + 2, three)
            store(sums, k + 3, four)


@kernel
def redirect(start: int, stop: int, keep: Lanes, noise: Floats, direction: Lanes, work: Lanes) -> None:
    """`direction = work + keep * direction`, then `work = noise * direction`."""
    factor = load(keep, 0)
    for i in range(np.uint64(start), np.uint64(stop)):
        value = load(work, i) + factor * load(direction, i)
        store(direction, i, value)
        store(work, i, splat(noise[i]) * value)


@kernel
def advance(
    start: int,
    stop: int,
    step: Lanes,
    columns: Floats,
    shift: Lanes,
    direction: Lanes,
    work: Lanes,
    solution: Lanes,
    residual: Lanes,
) -> None:
    """Take a step along `direction`, whose image is `work - columns' shift`; leave the new residual in `work` too."""
    length = load(step, 0)
    for i in range(np.uint64(start), np.uint64(stop)):
        image = load(work, i)
        for j in range(len(columns)):
            image = image - splat(columns[j, i]) * load(shift, j)
        store(solution, i, load(solution, i) + length * load(direction, i))
        left = load(residual, i) - length * image
        store(residual, i, left)
        store(work, i, left)


@kernel
def weigh_rows(start: int, stop: int, values: Lanes, weight: Floats, mask: Lanes, fold: Bytes) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        store(values, i, load(values, i) * splat(weight[i]) * load(mask, fold[i]))


@kernel
def multiply(values: Lanes, factors: Floats) -> None:
    """`factors` has a column per lane, or one for all."""
    for i in range(len(values)):
        store(values, i, load(values, i) * (load(factors, i) if factors.shape[1] > 1 else splat(factors[i, 0])))


@kernel
def add_product(base: Lanes, left: Lanes, right: Lanes, out: Lanes) -> None:
    for i in range(len(out)):
        store(out, i, load(base, i) + load(left, i) * load(right, i))


@kernel
def divide_and_reset(start: int, stop: int, above: Floats, below: Lanes, out: Floats) -> None:
    """`out = above / the first lane of below`, then `below = 1`."""
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = above[i] / below[i, 0]
        store(below, i, splat(1.0))


@kernel
def shrinkage(knots: Lanes, variance: float, by_halves: bool, gain: Floats) -> None:
    """From a knot's total weight S, with s = variance * S: `gain = -(1 - (1 + s)^-1/2) / S`, and the knot becomes s.

    `by_halves`, the power is -1/4.
    """
    for c in range(len(knots)):
        ratio = splat(variance) * load(knots, c)
        root = lanes.sqrt(splat(1.0) + ratio)
        fourth_root = lanes.sqrt(root)
        below = fourth_root * (splat(1.0) + fourth_root) if by_halves else root
        store(knots, c, splat(-variance) / (below * (splat(1.0) + root)))
        if gain.shape[1] > 1:
            store(gain, c, load(knots, c))
        else:
            gain[c, 0] = knots[c, 0]
        store(knots, c, ratio)


@kernel
def simulate_knots(knots: Lanes, bits: Bits, counted: Floats, variance: float) -> None:
    """`knots = +-sqrt(variance) - variance * knots`, with a random sign in every lane but the first.

    A knot that is `counted` more than once in the energy draws with that much less variance.
    """
    sd = np.float32(np.sqrt(variance))
    for c in range(len(knots)):
        own = sd / np.sqrt(counted[c]) if counted[c] > 1 else sd
        store(knots, c, splat(own) * lanes.signs(bits[c]) - splat(variance) * load(knots, c))


@kernel
def simulate_rows(start: int, stop: int, data: Floats, bits: Bits, noise: Floats, solution: Lanes, out: Lanes) -> None:
    """`out = (the data in the first lane, +-sqrt(noise) in the others) - noise * solution`."""
    for i in range(np.uint64(start), np.uint64(stop)):
        store(out, i, splat(np.sqrt(noise[i])) * lanes.signs(bits[i]) - splat(noise[i]) * load(solution, i))
        out[i, 0] += data[i]


@kernel
def energy(edges: Ints, values: Lanes, weight: Floats, out: Lanes) -> None:
    """The weighted sum of squares between each pair of edges."""
    for k in range(len(edges) - 1):
        total = splat(0.0)
        for i in range(np.uint64(edges[k]), np.uint64(edges[k + 1])):
            total = total + splat(weight[i]) * load(values, i) * load(values, i)
        store(out, k, total)


@kernel
def copy_first_lane(values: Lanes) -> None:
    for i in range(len(values)):
        store(values, i, splat(values[i, 0]))


def add_up(partial: Floats) -> Array:
    """Sum over the chunks, in double precision."""
    return partial.sum(axis=0, dtype=np.float64)


def random_signs(rng: np.random.Generator, count: int) -> Bits:
    """A bit for each lane of `count` vectors."""
    return rng.integers(0, 2**LANES, count, np.uint16)
