"""Rows laid on a ladder's lattices: gathering to knots and blending back, on a thread pool."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from cfgeo._core.arrays import Array, Bools, Floats, Ints
from cfgeo._core.crossfit.lattice import kernels
from cfgeo._core.crossfit.lattice.kernels import BLOCK
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.layout import lay_out
from cfgeo._core.crossfit.rows import EVERY_LANE, Rows, Span
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes
from cfgeo._core.sites import z_code
from cfgeo._core.threads import Pool

T = TypeVar("T")


class Move:
    """Levels to gather or blend. The weight per row, mask per fold and scale per level (to blend) default to ones."""

    def __init__(
        self,
        levels: Sequence[int] = (),
        weight: Floats | None = None,
        mask: Lanes = EVERY_LANE,
        scale: Lanes | None = None,
    ) -> None:
        self.levels = levels
        self.weight = weight
        self.mask = mask
        self.scale = scale
        self.indices = np.array(levels, np.int64)


STAY = Move()

LevelWeight = Callable[[int], Floats | None]
"""From a level to what it is multiplied by at each row; None for 1."""


class Piece(Span):
    """A span of rows, with the slots of the knots that they touch."""

    def __init__(self, levels: "Levels", first: int, last: int) -> None:
        super().__init__(first, last, levels.rows.count)
        edges = levels.chunk_slots[:, [first, last]]
        self.knots = [levels.knots[start:stop] for start, stop in edges]
        self.slots = [slice(*pair) for pair in (edges - levels.chunk_slots[:, :1]).tolist()]  # within each level
        self.copies: list[tuple[Ints, Ints]] = []  # per level, of the knots that this piece alone touches
        self._arrays = (first, last, np.empty(2 * BLOCK, np.float32), lanes.empty(BLOCK), *levels.arrays)
        self._ones = levels.rows.ones
        self._unit = np.ones((len(edges), LANES), np.float32)

    def transfer(self, values: Lanes, blend: Move = STAY, gather: Move = STAY, squared: bool = False) -> None:
        """Add the knots of the `blend` levels to `values`, then gather `values` to those of the `gather` levels.

        With `squared`, the kernel weights are squared and scaled to sum to 1.
        """
        kernels.transfer(
            *self._arrays,
            values,
            squared,
            self._unit if blend.scale is None else blend.scale,
            blend.indices,
            self._ones if blend.weight is None else blend.weight,
            blend.mask,
            gather.indices,
            self._ones if gather.weight is None else gather.weight,
            gather.mask,
        )


def row_order(ladder: Ladder, xy: Array, pool: Pool) -> Ints:
    """The order in which the rows of one cell follow each other, on every lattice of a ladder that halves."""
    xy = ladder.place(xy)
    code = np.concatenate(pool.blocks(lambda rows: z_code(xy[rows], ladder.origin, 1 / ladder.spacing[-1]), len(xy)))
    code -= code.min()
    bits = len(xy).bit_length()
    if int(code.max()).bit_length() + bits > 63:
        return np.argsort(code, kind="stable")
    return np.sort(code << bits | np.arange(len(xy))) & ((1 << bits) - 1)  # the same, several times faster


class Levels:
    """The knots that the rows at `xy` touch on each lattice, and one buffer of lanes for them all."""

    def __init__(self, ladder: Ladder, xy: Array, rows: Rows) -> None:
        self.ladder = ladder
        self.rows = rows
        flat = (ladder.place(xy) - ladder.origin).ravel()
        density = 1 / ladder.spacing
        self.depth = ladder.depth(xy)
        built = rows.pool.map(lambda level: lay_out(flat, density[level], self.present(level)), range(len(density)))
        self.levels = [level for level, _ in built]
        tables = [runs for _, runs in built]
        first_run = np.cumsum([0] + [len(runs.rows) for runs in tables])
        first_slot = np.cumsum([0] + [level.size for level in self.levels])
        for runs, first in zip(tables, first_slot.tolist(), strict=False):
            np.add(runs.slots, first, out=runs.slots, where=runs.slots >= 0)
        self.knots = lanes.empty(int(first_slot[-1]))
        self.level_knots = [self.knots[start:stop] for start, stop in pairwise(first_slot)]
        self.chunk_slots = np.array([runs.chunk_slots for runs in tables]) + first_slot[:-1, None]
        self.arrays = (
            flat,
            density,
            ladder.sharp,
            np.float32(ladder.mean_square),
            np.array([runs.chunk_runs for runs in tables]) + first_run[:-1, None],
            self.chunk_slots,
            np.concatenate([runs.rows for runs in tables]),
            np.concatenate([runs.slots for runs in tables]),
            self.knots,
            rows.fold,
        )
        work = rows.edges * len(self.levels) + (self.chunk_slots - self.chunk_slots[:, :1]).sum(axis=0)
        self.pieces = [Piece(self, first, last) for first, last in rows.share_out(work)]
        self._straddling = [self._hand_out_copies(index) for index in range(len(self.levels))]

    def present(self, level: int, rows: slice = slice(None)) -> Bools:
        """Which rows lie on a level."""
        return np.ones(self.rows.count, bool)[rows] if self.depth is None else self.depth[rows] > level

    def each(self, work: Callable[[Piece], T], gathered: Sequence[int] = ()) -> list[T]:
        """Do `work` on every piece at once, then complete the sums of the levels that it gathered."""

        def work_and_merge(piece: Piece) -> T:
            result = work(piece)
            for index in gathered:
                kernels.merge_copies(self.level_knots[index], *piece.copies[index])
            return result

        results = self.rows.pool.map(work_and_merge, self.pieces)
        for index in gathered if len(self.pieces) > 1 else ():
            kernels.merge_copies(self.level_knots[index], *self._straddling[index])
        return results

    def transfer(self, values: Lanes, blend: Move = STAY, gather: Move = STAY, squared: bool = False) -> None:
        self.each(lambda piece: piece.transfer(values, blend, gather, squared), gather.levels)

    def distinct(self, index: int) -> Floats:
        """The first lane of a level's knots, in the order of their keys."""
        level = self.levels[index]
        return self.level_knots[index][:, 0][level.own[: len(level.keys)]]

    def amplitude(self, index: int) -> Floats:
        """Each slot's prior SD, relative to a knot's. A private slot blends with weight 1, so it needs less."""
        out = np.ones(self.levels[index].size, np.float32)
        out[self.levels[index].private] = np.sqrt(self.ladder.mean_square)
        return out

    def _hand_out_copies(self, index: int) -> tuple[Ints, Ints]:
        """Give each piece the copies of the knots that lie wholly within it, and return the others."""
        level = self.levels[index]
        starts = [piece.slots[index].start for piece in self.pieces]
        home = np.searchsorted(starts, level.owners, side="right") - 1
        across = np.zeros(level.size, bool)
        across[level.owners[np.searchsorted(starts, level.copies, side="right") - 1 != home]] = True
        home[across[level.owners]] = -1
        for number, piece in enumerate(self.pieces):
            piece.copies.append((level.copies[home == number], level.owners[home == number]))
        return level.copies[home < 0], level.owners[home < 0]
