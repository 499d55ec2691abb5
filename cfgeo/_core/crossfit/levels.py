"""Rows laid on a ladder's lattices: gathering to knots and blending back, on a thread pool."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.crossfit import kernels, lanes
from cfgeo._core.crossfit.kernels import BLOCK, CHUNK, Floats, Ints
from cfgeo._core.crossfit.ladder import Ladder
from cfgeo._core.crossfit.lanes import LANES, Lanes
from cfgeo._core.crossfit.layout import lay_out
from cfgeo._core.families import Array
from cfgeo._core.sites import z_code
from cfgeo._core.threads import Pool

T = TypeVar("T")

FOLDS = 7
EVERY_LANE = np.ones((FOLDS, LANES), np.float32)
"""The mask under which every fold counts in every lane."""
LEAVE_OUT = EVERY_LANE - np.eye(FOLDS, LANES, 1, np.float32)
"""The mask that leaves fold k out of lane k + 1."""

_CHUNKS_PER_THREAD = 2  # with fewer, waking a thread costs more than it saves


class Move:
    """Levels to gather or blend. The weight per row, mask per fold and scale per level (to blend) default to ones."""

    def __init__(
        self,
        levels: Sequence[int] = (),
        weight: Floats | None = None,
        mask: Lanes = EVERY_LANE,
        scale: Lanes | None = None,
    ) -> None:
        self.levels, self.weight, self.mask, self.scale = levels, weight, mask, scale
        self.indices = np.array(levels, np.int64)


STAY = Move()


class Piece:
    """Consecutive chunks, for one thread to work on."""

    def __init__(self, owner: "Levels", first: int, last: int) -> None:
        self.chunks = slice(first, last)
        self.span = (first * CHUNK, min(last * CHUNK, owner.count))
        self.rows = slice(*self.span)
        edges = owner.chunk_slots[:, [first, last]]
        self.knots = [owner.knots[start:stop] for start, stop in edges]
        self.slots = [slice(*pair) for pair in (edges - owner.chunk_slots[:, :1]).tolist()]  # within each level
        self.copies: list[tuple[Ints, Ints]] = []  # per level, of the knots that this piece alone touches
        self._arrays = (first, last, np.empty(2 * BLOCK, np.float32), lanes.empty(BLOCK), *owner.arrays)
        self._ones, self._unit = owner.ones, np.ones((len(edges), LANES), np.float32)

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
    code = np.concatenate(pool.blocks(lambda rows: z_code(xy[rows], ladder.origin, 1 / ladder.spacing[-1]), len(xy)))
    code -= code.min()
    bits = len(xy).bit_length()
    if int(code.max()).bit_length() + bits > 63:
        return np.argsort(code, kind="stable")
    return np.sort(code << bits | np.arange(len(xy))) & ((1 << bits) - 1)  # the same, several times faster


class Levels:
    """The knots that the rows at `xy` touch on each lattice, and one buffer of lanes for them all."""

    def __init__(self, ladder: Ladder, xy: Array, fold: NDArray[np.uint8], pool: Pool) -> None:
        self.ladder, self.pool, self.fold, self.count = ladder, pool, fold, len(xy)
        self.ones = np.ones(self.count, np.float32)
        self.chunks = -(-self.count // CHUNK)
        flat, density = (xy - ladder.origin).ravel(), 1 / ladder.spacing
        built = pool.map(lambda value: lay_out(flat, value), density.tolist())
        self.levels, tables = [level for level, _ in built], [runs for _, runs in built]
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
            fold,
        )
        self.pieces = self._share_out()
        self._straddling = [self._hand_out_copies(index) for index in range(len(self.levels))]

    def each(self, work: Callable[[Piece], T], gathered: Sequence[int] = ()) -> list[T]:
        """Do `work` on every piece at once, then complete the sums of the levels that it gathered."""

        def work_and_merge(piece: Piece) -> T:
            result = work(piece)
            for index in gathered:
                kernels.merge_copies(self.level_knots[index], *piece.copies[index])
            return result

        results = self.pool.map(work_and_merge, self.pieces)
        for index in gathered if len(self.pieces) > 1 else ():
            kernels.merge_copies(self.level_knots[index], *self._straddling[index])
        return results

    def transfer(self, values: Lanes, blend: Move = STAY, gather: Move = STAY, squared: bool = False) -> None:
        self.each(lambda piece: piece.transfer(values, blend, gather, squared), gather.levels)

    def fill(self, value: float, *arrays: Lanes) -> None:
        def work(piece: Piece) -> None:
            for array in arrays:
                array[piece.rows].fill(value)

        self.each(work)

    def write(self, values: Lanes, used: Iterable[int], columns: Floats) -> None:
        """Put the rows of `columns` into the `used` lanes of `values`."""

        def work(piece: Piece) -> None:
            for lane, column in zip(used, columns, strict=True):
                values[piece.rows, lane] = column[piece.rows]

        self.each(work)

    def read(self, values: Lanes, used: Iterable[int], columns: Floats) -> None:
        """Copy the `used` lanes of `values` to the rows of `columns`."""

        def work(piece: Piece) -> None:
            for lane, column in zip(used, columns, strict=True):
                column[piece.rows] = values[piece.rows, lane]

        self.each(work)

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
        level, starts = self.levels[index], [piece.slots[index].start for piece in self.pieces]
        home = np.searchsorted(starts, level.owners, side="right") - 1
        across = np.zeros(level.size, bool)
        across[level.owners[np.searchsorted(starts, level.copies, side="right") - 1 != home]] = True
        home[across[level.owners]] = -1
        for number, piece in enumerate(self.pieces):
            piece.copies.append((level.copies[home == number], level.owners[home == number]))
        return level.copies[home < 0], level.owners[home < 0]

    def _share_out(self) -> list[Piece]:
        """Cut the chunks into pieces. The pool takes them from both ends, so the smallest go in the middle."""
        threads = min(self.pool.threads, self.chunks // _CHUNKS_PER_THREAD)
        if threads < 2:
            return [Piece(self, 0, self.chunks)]
        rows = np.minimum(np.arange(self.chunks + 1) * CHUNK, self.count)
        work = rows * len(self.levels) + (self.chunk_slots - self.chunk_slots[:, :1]).sum(axis=0)
        sizes = np.repeat([8, 3, 1, 1, 3, 8], [1] * 3 + [threads - 1] * 3)
        targets = np.append(0, np.cumsum(sizes)) / sizes.sum() * work[-1]
        cuts = np.unique(np.rint(np.interp(targets, work, np.arange(len(work)))).astype(int))
        return [Piece(self, first, last) for first, last in pairwise(cuts.tolist())]
