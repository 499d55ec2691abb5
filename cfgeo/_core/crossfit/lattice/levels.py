"""Rows laid on a ladder's lattices: gathering to knots and blending back, on a thread pool."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from cfgeo._core.arrays import Array, Bools, Floats, Ints
from cfgeo._core.crossfit.lattice import kernels
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.layout import Slots, lay_out
from cfgeo._core.crossfit.lattice.pieces import STAY, Knots, Move, Piece, Route
from cfgeo._core.crossfit.lattice.proxies import find_proxies
from cfgeo._core.crossfit.rows import EVERY_LANE, Rows
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import Lanes
from cfgeo._core.sites import stable_sort, z_code
from cfgeo._core.threads import Pool

T = TypeVar("T")

_MANY_POINTS = 50_000  # a pass over them takes about a millisecond, which is worth sharing


def row_order(ladder: Ladder, xy: Array, pool: Pool) -> Ints:
    """The order in which the rows of one cell follow each other, on every lattice of a ladder that halves."""
    xy = ladder.place(xy)
    code = np.concatenate(pool.blocks(lambda rows: z_code(xy[rows], ladder.origin, 1 / ladder.spacing[-1]), len(xy)))
    return stable_sort(code - code.min())[0]


class Levels:
    """The knots that the rows at `xy` touch on each lattice, and one buffer of lanes for them all."""

    def __init__(self, ladder: Ladder, xy: Array, rows: Rows) -> None:
        self.ladder = ladder
        self.rows = rows
        self.flat = flat = (ladder.place(xy) - ladder.origin).ravel()
        density = 1 / ladder.spacing
        self.depth = ladder.depth(xy)
        built = rows.pool.map(lambda level: lay_out(flat, density[level], self.present(level)), range(len(density)))
        self.keys = np.concatenate([level.keys for level, _ in built])  # the fitted field takes them as they are
        self.first_key = np.cumsum([0] + [len(level.keys) for level, _ in built])
        shares = np.split(self.keys, self.first_key[1:-1])
        self.levels = [replace(level, keys=keys) for (level, _), keys in zip(built, shares, strict=True)]
        tables = [runs for _, runs in built]
        del built
        sizes = [level.size for level in self.levels]
        self.proxy_index = len(self.levels)
        self.proxies = proxies = find_proxies(ladder, flat, tables)
        if proxies:
            density = np.append(density, density[proxies.level])
            tables.append(proxies.from_rows)
            sizes.append(proxies.count)
        knots = Knots(ladder, density, np.cumsum([0, *sizes]), lanes.empty(sum(sizes), rows.width))
        self.level_knots = [knots.values[start:stop] for start, stop in pairwise(knots.first_slot)]
        by_rows = Route(knots, flat, tables, rows.fold, rows.ones)
        by_proxies = None
        if proxies:
            fold = np.zeros(proxies.count, np.uint8)
            by_proxies = Route(knots, proxies.xy, proxies.to_levels, fold, np.ones(proxies.count, np.float32))
        self.chunk_slots = by_rows.chunk_slots
        passes = len(self.levels) - (proxies.level if proxies else 0)
        work = rows.edges * passes + (self.chunk_slots - self.chunk_slots[:, :1]).sum(axis=0)
        self.pieces = [Piece(by_rows, by_proxies, first, last) for first, last in rows.share_out(work)]
        self.whole = Piece(by_rows, by_proxies, 0, rows.chunks)
        self._straddling = [self._hand_out_copies(index) for index in range(len(self.levels))]

    def is_coarse(self, level: int) -> bool:
        """Whether the proxy points reach a level."""
        return self.proxies is not None and level <= self.proxies.level

    def shortest(self, move: Move) -> Move:
        """The same move, with its coarse levels by way of the proxy points.

        A dual solution's sums on the coarse knots all but cancel, so it must be gathered the same way every time.
        """
        coarse = [level for level in move.levels if self.is_coarse(level)]
        if not coarse:
            return move
        scale = None if move.scale is None else np.vstack([move.scale, EVERY_LANE[:1]])
        short = Move([self.proxy_index, *move.levels[len(coarse) :]], move.weight, move.mask, scale)
        short.levels = move.levels
        short.onward = (self.level_knots[self.proxy_index], Move(coarse, scale=move.scale))
        return short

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

    def each_of_proxies(self, work: Callable[[Piece], object], gathered: Sequence[int] = ()) -> None:
        """As `each`, for work on the proxy points alone. Where they are few, one thread does it."""
        if len(self.level_knots[self.proxy_index]) >= _MANY_POINTS:
            self.each(work, gathered)
            return
        work(self.whole)
        for index in gathered:
            kernels.merge_copies(self.level_knots[index], self.levels[index].copies, self.levels[index].owners)

    def gather_proxies(self, values: Lanes, move: Move, squared: bool = False) -> None:
        """From `values` at the proxy points to some coarse levels."""
        self.each_of_proxies(lambda piece: piece.transfer_proxies(values, gather=move, squared=squared), move.levels)

    def distinct(self, index: int) -> Floats:
        """The first lane of a level's knots, in the order of their keys."""
        level = self.levels[index]
        first = self.level_knots[index][:, 0]
        own = level.own[: len(level.keys)]
        out = np.empty(len(own), np.float32)
        self.rows.pool.blocks(lambda part: np.copyto(out[part], first[own[part]]), len(own))
        return out

    def first_lane(self, indices: Iterable[int]) -> Floats:
        """Likewise for all the `keys`. Levels that are not among the `indices` get 0."""
        out = np.zeros(len(self.keys), np.float32)
        for index in indices:
            out[slice(*self.first_key[index : index + 2])] = self.distinct(index)
        return out

    def counted(self, index: int) -> Floats:
        """Each slot's weight in the energy. A copy has none; a private slot blends with weight 1, so it has more."""
        level = self.levels[index]
        out = np.ones(level.size, np.float32)
        out[level.copies] = 0
        out[level.private] = 1 / self.ladder.mean_square
        return out

    def _hand_out_copies(self, index: int) -> tuple[Slots, Slots]:
        """Give each piece the copies of the knots that lie wholly within it, and return the others."""
        level = self.levels[index]
        if len(self.pieces) == 1:
            self.pieces[0].copies.append((level.copies, level.owners))
            return level.copies[:0], level.owners[:0]
        starts = [piece.slots[index].start for piece in self.pieces]
        home = np.searchsorted(starts, level.owners, side="right") - 1
        across = np.zeros(level.size, bool)
        across[level.owners[np.searchsorted(starts, level.copies, side="right") - 1 != home]] = True
        home[across[level.owners]] = -1
        for number, piece in enumerate(self.pieces):
            piece.copies.append((level.copies[home == number], level.owners[home == number]))
        return level.copies[home < 0], level.owners[home < 0]
