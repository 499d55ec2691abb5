"""Rows laid on a ladder's lattices: gathering to knots and blending back, on a thread pool."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cfgeo.core.crossfit import kernels, lanes
from cfgeo.core.crossfit.kernels import BITS, BLOCK, CHUNK, ROW, Floats, Ints
from cfgeo.core.crossfit.ladder import Ladder
from cfgeo.core.crossfit.lanes import LANES, Lanes
from cfgeo.core.families import Array
from cfgeo.core.sites import z_code
from cfgeo.core.threads import Pool

T = TypeVar("T")

FOLDS = 7
EVERY_LANE = np.ones((FOLDS, LANES), np.float32)
"""The mask under which every fold counts in every lane."""
LEAVE_OUT = EVERY_LANE - np.eye(FOLDS, LANES, 1, np.float32)
"""The mask that leaves fold k out of lane k + 1."""


@dataclass(frozen=True)
class Level:
    """One lattice. Its indices count from the level's own first run and slot."""

    keys: Ints  # of the distinct knots, ascending
    own: NDArray[np.int32]  # one slot of each of those knots
    copies: Ints  # every other slot...
    owners: Ints  # ...and the slot that it copies
    crowding: float  # the rows in a typical row's cell

    @property
    def size(self) -> int:
        return len(self.own) + len(self.copies)

    def spread(self, values: NDArray) -> NDArray:
        """From a value per distinct knot to a value per slot."""
        out = np.empty((self.size, *values.shape[1:]), values.dtype)
        out[self.own] = values
        out[self.copies] = out[self.owners]
        return out


@dataclass(frozen=True)
class Move:
    """Levels to gather or blend, with a weight per row and a mask per fold (by default, ones)."""

    levels: Sequence[int] = ()
    weight: Floats | None = None
    mask: Lanes | None = None
    scale: Lanes | None = None  # (levels, LANES), for blending


STAY = Move()


class Piece:
    """The chunks that one thread works on."""

    def __init__(self, owner: "Levels", first: int, last: int) -> None:
        self.first, self.last = first, last
        self.span = (first * CHUNK, min(last * CHUNK, owner.count))
        self.rows = slice(*self.span)
        self.slots = [slice(a, b) for a, b in owner.chunk_slots[:, [first, last]].tolist()]
        self.within = [slice(a, b) for a, b in (owner.chunk_slots[:, [first, last]] - owner.chunk_slots[:, :1]).tolist()]
        self._arrays = (first, last, np.empty(2 * BLOCK, np.float32), lanes.empty(BLOCK), *owner.arrays)
        self._ones, self._fold = owner.ones, owner.fold
        self._unit = np.ones((len(self.slots), LANES), np.float32)

    def transfer(self, values: Lanes, blend: Move = STAY, gather: Move = STAY, squared: bool = False) -> None:
        """Add the knots of the `blend` levels to `values`, then gather `values` to those of the `gather` levels."""
        scale = self._unit if blend.scale is None else blend.scale
        kernels.transfer(*self._arrays, values, squared, self._fold, scale, *self._unpack(blend), *self._unpack(gather))

    def _unpack(self, move: Move) -> tuple[Ints, Floats, Lanes]:
        weight = self._ones if move.weight is None else move.weight
        return np.array(move.levels, np.int64), weight, EVERY_LANE if move.mask is None else move.mask


def row_order(ladder: Ladder, xy: Array, pool: Pool) -> Ints:
    """The order in which the rows of one cell follow each other, on every lattice of a ladder that halves."""
    code = np.concatenate(pool.blocks(lambda rows: z_code(xy[rows], ladder.origin, 1 / ladder.spacing[-1]), len(xy)))
    return np.argsort(code, kind="stable")


class Levels:
    """The knots that the rows at `xy` touch on each lattice, and one buffer of lanes for them all."""

    def __init__(self, ladder: Ladder, xy: Array, fold: NDArray[np.uint8], pool: Pool) -> None:
        self.ladder, self.pool, self.fold, self.count = ladder, pool, fold, len(xy)
        self.ones = np.ones(self.count, np.float32)
        self.chunks = -(-self.count // CHUNK)
        flat, density = (xy - ladder.origin).ravel(), 1 / ladder.spacing
        built = pool.map(lambda value: _lay_out(flat, value, self.chunks), density[::-1])[::-1]
        self.levels, run_rows, run_slots, chunk_runs, chunk_slots = (list(part) for part in zip(*built, strict=True))
        first_run = np.cumsum([0] + [len(rows) for rows in run_rows])
        first_slot = np.cumsum([0] + [level.size for level in self.levels])
        for table, first in zip(run_slots, first_slot, strict=False):
            table += int(first)
        self.knots = lanes.empty(int(first_slot[-1]))
        self.slots = [slice(a, b) for a, b in zip(first_slot[:-1].tolist(), first_slot[1:].tolist(), strict=True)]
        self.chunk_slots = np.array(chunk_slots) + first_slot[:-1, None]
        tables = (np.array(chunk_runs) + first_run[:-1, None], self.chunk_slots)
        self.arrays = (flat, density, ladder.sharp, *tables, np.concatenate(run_rows), np.vstack(run_slots), self.knots)
        self.pieces = self._share_out()

    def each(self, work: Callable[[Piece], T], gathered: Sequence[int] = ()) -> list[T]:
        """Do `work` on every piece at once, then complete the sums of the levels that it gathered."""
        results = self.pool.map(work, self.pieces)
        for index in gathered if self.chunks > 1 else ():
            kernels.merge_copies(self.knots[self.slots[index]], self.levels[index].copies, self.levels[index].owners)
        return results

    def transfer(self, values: Lanes, blend: Move = STAY, gather: Move = STAY, squared: bool = False) -> None:
        self.each(lambda piece: piece.transfer(values, blend, gather, squared), gather.levels)

    def write(self, values: Lanes, used: Sequence[int] | Ints, columns: Floats, clear: bool = True) -> None:
        """Put the rows of `columns` into the `used` lanes of `values`, and by default zeros into the others."""

        def work(piece: Piece) -> None:
            if clear:
                values[piece.rows].fill(0)
            for lane, column in zip(used, columns, strict=True):
                values[piece.rows, lane] = column[piece.rows]

        self.each(work)

    def read(self, values: Lanes, used: Sequence[int] | Ints, columns: Floats) -> None:
        """Copy the `used` lanes of `values` to the rows of `columns`."""

        def work(piece: Piece) -> None:
            for lane, column in zip(used, columns, strict=True):
                column[piece.rows] = values[piece.rows, lane]

        self.each(work)

    def distinct(self, index: int, lane: int = 0) -> Floats:
        """One lane of a level's knots, in the order of their keys."""
        return self.knots[self.slots[index], lane][self.levels[index].own]

    def _share_out(self) -> list[Piece]:
        """Cut the chunks into one piece per thread, of about equal work."""
        rows = np.minimum(np.arange(self.chunks + 1) * CHUNK, self.count)
        work = rows * len(self.levels) + (self.chunk_slots - self.chunk_slots[:, :1]).sum(axis=0)
        targets = np.linspace(0, work[-1], min(self.pool.threads, -(-self.chunks // 2)) + 1)
        cuts = np.unique(np.rint(np.interp(targets, work, np.arange(len(work)))).astype(int)).tolist()
        return [Piece(self, first, last) for first, last in zip(cuts[:-1], cuts[1:], strict=True)]


def _lay_out(xy: Array, density: float, chunks: int) -> tuple[Level, NDArray[np.uint32], NDArray[np.int32], Ints, Ints]:
    """One level, with its runs' first rows and slots, and each chunk's first run and slot."""
    count = len(xy) // 2
    cells, rows = np.empty(count + 1, np.int64), np.empty(count + 1, np.uint32)
    runs = kernels.find_runs(xy, density, cells, rows)
    rows, order = rows[: runs + 1].copy(), np.argsort(cells[:runs])
    run_slots, keys = np.zeros((runs + 1, 4), np.int32), np.empty(16 * runs, np.int64)
    sorted_cells = np.append(cells[order], np.iinfo(np.int64).max - 4 * ROW)
    keys = keys[: kernels.place_knots(sorted_cells, order, np.zeros(4, np.int64), run_slots, keys)]
    crowding = _crowding(sorted_cells[:-1], np.diff(rows)[order])
    edges = np.arange(chunks + 1)
    chunk_runs = np.searchsorted(rows, np.minimum(edges * CHUNK, count).astype(np.uint32))
    chunk_slots = np.searchsorted(keys, edges << 2 * BITS)
    keys &= ROW * ROW - 1
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    first = np.append(True, keys[1:] != keys[:-1])
    own, repeats = order[first], np.flatnonzero(~first)
    owners = own[repeats - np.arange(1, len(repeats) + 1)]
    level = Level(keys[first], own.astype(np.int32), order[repeats], owners, crowding)
    return level, rows, run_slots, chunk_runs, chunk_slots


def _crowding(cells: Ints, lengths: NDArray[np.uint32]) -> float:
    """The mean over rows of the number of rows in the same cell, from each run's cell and length."""
    rows = np.bincount(np.unique(cells & (ROW * ROW - 1), return_inverse=True)[1], lengths)
    return float((rows**2).sum() / rows.sum())
