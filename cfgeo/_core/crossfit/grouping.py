"""Rows in groups: summing them by group, and spreading a group's value back. Z has one entry in each row."""

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.rows import EVERY_LANE, Rows
from cfgeo._core.crossfit.simd import algebra, lanes
from cfgeo._core.crossfit.simd.lanes import CHUNK, LANES, Lanes, load, splat, store
from cfgeo._core.jit import kernel

Codes = NDArray[np.uint32]


class Grouping:
    """Each row's group, numbered from 0, and a buffer of lanes for the groups. Z holds the `slope`, or 1."""

    def __init__(self, codes: Ints, rows: Rows, slope: Floats | None = None) -> None:
        self.slope = slope
        self.rows = rows
        self.codes = codes.astype(np.uint32)
        sizes = np.bincount(codes)
        self.count = len(sizes)
        self.buffer = lanes.empty(self.count, rows.width)
        self._members = np.argsort(codes, kind="stable").astype(np.uint32)
        self._starts = np.append(0, np.cumsum(sizes))
        # A group is summed by one thread, so the sum does not depend on how many there are.
        cuts = np.searchsorted(self._starts, [span.rows.start for span in rows.spans]).tolist()
        self._shares = list(zip(cuts, [*cuts[1:], self.count], strict=True))

    def gather(self, values: Lanes, weight: Floats | None = None, mask: Lanes = EVERY_LANE) -> None:
        """`buffer = Z' (weight * mask * values)`."""
        weight = self._times_slope(weight)
        arguments = (self._starts, self._members, weight, mask, self.rows.fold, values, self.buffer)
        self.rows.pool.map(lambda share: _gather(*share, *arguments), self._shares)

    def blend(
        self, values: Lanes, scale: Array | float = 1.0, weight: Floats | None = None, mask: Lanes = EVERY_LANE
    ) -> None:
        """`values += scale * weight * mask * Z buffer`, with a `scale` for each lane or for all."""
        weight = self._times_slope(weight)
        by_lane = np.full((1, LANES), scale, np.float32)
        arguments = (self.codes, by_lane, weight, mask, self.rows.fold, self.buffer, values)
        self.rows.each(lambda span: _blend(*span.ends, *arguments))

    def _times_slope(self, weight: Floats | None) -> Floats:
        if self.slope is None:
            return self.rows.ones if weight is None else weight
        return self.slope if weight is None else weight * self.slope

    def energy(self, weight: Floats) -> Array:
        """The sum of squares of the buffer in each lane, with a `weight` for each group."""
        edges = np.append(np.arange(0, self.count, CHUNK), self.count)
        out = np.empty((len(edges) - 1, LANES), np.float32)
        algebra.energy(edges, self.buffer, weight, out)
        return algebra.add_up(out)


@kernel
def _gather(
    first: int,
    last: int,
    starts: Ints,
    members: Codes,
    weight: Floats,
    mask: Lanes,
    fold: NDArray[np.uint8],
    values: Lanes,
    out: Lanes,
) -> None:
    for group in range(first, last):
        total = splat(0.0)
        for k in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            i = members[k]
            total = total + splat(weight[i]) * load(mask, fold[i]) * load(values, i)
        store(out, group, total)


@kernel
def _blend(
    start: int,
    stop: int,
    codes: Codes,
    scale: Lanes,
    weight: Floats,
    mask: Lanes,
    fold: NDArray[np.uint8],
    groups: Lanes,
    values: Lanes,
) -> None:
    factor = load(scale, 0)
    for i in range(np.uint64(start), np.uint64(stop)):
        store(values, i, load(values, i) + factor * splat(weight[i]) * load(mask, fold[i]) * load(groups, codes[i]))
