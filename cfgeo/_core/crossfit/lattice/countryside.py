"""The scales that only the towns' lattices hold, at the rows outside the towns.

Such a row has no neighbour at those scales, so they add up to one independent effect, and need no knots.
"""

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.protocol import Errors
from cfgeo._core.crossfit.rows import Rows, Span
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import CHUNK, LANES, Lanes, load, signs, splat, store
from cfgeo._core.jit import kernel

Depths = NDArray[np.uint16]


class Countryside:
    """`depth` is the number of levels that each row lies on. The buffer is the gathered array itself.

    Each `variance` is given by level, and a row has the sum of those beyond its depth, times its `factor`.
    """

    def __init__(self, depth: Depths, levels: int, rows: Rows, rng: np.random.Generator) -> None:
        self._depth = depth
        self._levels = levels
        self._rows = rows
        self.factor: Floats = rows.ones
        self._signs = algebra.random_signs(rng, rows.count)

    def by_row(self, variance: Array) -> Floats:
        return _beyond(variance)[self._depth] * self.factor

    def gather(self, values: Lanes) -> None:
        self._buffer = values

    def blend(self, values: Lanes, variance: Array, first_lane: bool = False) -> None:
        """Add the buffer, or its first lane, times a `(levels, LANES)` variance."""
        arguments = (self._depth, self.factor, _beyond(variance), self._buffer, first_lane, values)
        self._rows.each(lambda span: _blend(*span.ends, *arguments))

    def energies(self) -> Array:
        """`(levels, LANES)`, at unit variances."""
        out = np.zeros((self._rows.chunks, self._levels + 1, LANES), np.float32)
        self._rows.each(lambda span: _energies(*span.ends, self._depth, self.factor, self._buffer, out))
        return np.cumsum(algebra.add_up(out), axis=0)[:-1]

    def simulate(self, values: Lanes, variance: Array) -> None:
        arguments = (self._depth, self.factor, _beyond(variance), self._signs, self._buffer, values)
        self._rows.each(lambda span: _simulate(*span.ends, *arguments))

    def draw(self, values: Lanes, variance: Array, rng: np.random.Generator) -> None:
        values += np.sqrt(self.by_row(variance))[:, None] * rng.standard_normal(values.shape, np.float32)

    def add_errors(self, variance: Array, errors: Errors) -> None:
        own = self.by_row(variance)

        def work(span: Span) -> None:
            rows = span.rows
            left = 1 / (1 + own[rows] * errors.weight[rows])
            errors.weight[rows] *= left
            share = 1 if errors.out_of_fold else left
            errors.total[rows] += own[rows] * share * errors.carried[rows]
            errors.carried[rows] *= share * share

        self._rows.each(work)


def _beyond(variance: Array) -> Floats:
    """For each depth, the sum over the levels from there on."""
    sums = np.cumsum(variance[::-1], axis=0)[::-1]
    return np.concatenate([sums, 0 * sums[:1]]).astype(np.float32)


@kernel
def _blend(
    start: int, stop: int, depth: Depths, factor: Floats, table: Lanes, buffer: Lanes, first_lane: bool, values: Lanes
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        gathered = splat(buffer[i, 0]) if first_lane else load(buffer, i)
        store(values, i, load(values, i) + load(table, depth[i]) * splat(factor[i]) * gathered)


@kernel
def _energies(start: int, stop: int, depth: Depths, factor: Floats, buffer: Lanes, out: Floats) -> None:
    for first in range(start, stop, CHUNK):
        sums = out[first // CHUNK]
        for i in range(np.uint64(first), np.uint64(min(first + CHUNK, stop))):
            store(sums, depth[i], load(sums, depth[i]) + splat(factor[i]) * load(buffer, i) * load(buffer, i))


@kernel
def _simulate(
    start: int,
    stop: int,
    depth: Depths,
    factor: Floats,
    table: Floats,
    bits: algebra.Bits,
    buffer: Lanes,
    values: Lanes,
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        variance = table[depth[i]] * factor[i]
        store(
            values, i, load(values, i) + splat(np.sqrt(variance)) * signs(bits[i]) - splat(variance) * load(buffer, i)
        )
