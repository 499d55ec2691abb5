"""Where the rows fall on one lattice: their runs, and the slots of the knots that they touch."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.crossfit.lattice import kernels
from cfgeo._core.crossfit.lattice.kernels import ABSENT, BITS, NO_CELL, PRIVATE, ROW
from cfgeo._core.crossfit.simd.lanes import CHUNK

Slots = NDArray[np.int32]

# Around dense clusters, a lattice fine enough for them spends 16 knots on each outlying site. Past this many knots,
# a site with no neighbour on the lattice gets one private slot instead, which has the same variance. The fitted field
# does not keep those, so there the scale counts as unseen.
_KNOTS_PER_ROW = 2
_FREE_KNOTS = 200_000

_LONG_RUN = 8  # rows: with runs this long, the ends of blocks split many cells among several runs


@dataclass(frozen=True)
class Level:
    """One lattice. Slots count from the level's own first."""

    keys: Ints  # of the distinct knots, ascending
    own: Slots  # one slot of each of those knots, then the private slots
    copies: Slots  # every other slot...
    owners: Slots  # ...and the slot that it copies
    crowding: float  # the mean over rows of the number of rows in the same cell

    @property
    def size(self) -> int:
        return len(self.own) + len(self.copies)

    @property
    def private(self) -> Slots:
        return self.own[len(self.keys) :]

    @property
    def cells(self) -> Array:
        """Where the distinct knots lie."""
        return cells_of(self.keys)

    def spread(self, values: NDArray) -> NDArray:
        """From a value for each of `own` to a value per slot."""
        out = np.empty((self.size, *values.shape[1:]), values.dtype)
        out[self.own] = values
        out[self.copies] = out[self.owners]
        return out


@dataclass(frozen=True)
class Runs:
    """The tables that `kernels.transfer` reads for one lattice. Each has an entry past the end."""

    rows: NDArray[np.uint32]  # each run's first row
    slots: Slots  # where the four rows of its patch start; or its private slot, then PRIVATE
    chunk_runs: Ints  # each chunk's first run
    chunk_slots: Ints  # and first slot


def cells_of(keys: Ints) -> Array:
    """Where the knots with those `keys` lie, in cells east and north of the origin."""
    return np.column_stack([keys & (ROW - 1), keys >> BITS]) - 1.0


def lay_out(xy: Array, density: float, present: Bools) -> tuple[Level, Runs]:
    """Lay the `present` rows at the flat coordinates `xy` on the lattice with `density` cells to a metre."""
    count = len(xy) // 2
    cells = np.empty(count + 1, np.int64)
    rows = np.empty(count + 1, np.uint32)
    runs = kernels.find_runs(xy, density, present, cells, rows)
    cells = cells[:runs]
    rows = rows[: runs + 1].copy()
    absent = cells == NO_CELL
    order = np.argsort(cells)[absent.sum() :]
    slots = np.zeros((runs + 1, 4), np.int32)
    keys = knots_around(cells, order, slots)
    alone = np.zeros(runs, bool)
    if len(keys) > max(_KNOTS_PER_ROW * present.sum(), _FREE_KNOTS):
        alone = _alone(xy, rows, slots[:-1], len(keys)) & ~absent
        keys = knots_around(cells, order[~alone[order]], slots)

    # In each chunk, the private slots follow the shared ones.
    edges = np.arange(-(-count // CHUNK) + 1)
    chunk_runs = np.searchsorted(rows, np.minimum(edges * CHUNK, count).astype(np.uint32))
    shared = np.searchsorted(keys, edges << 2 * BITS)
    private = np.flatnonzero(alone)
    before = np.searchsorted(private, chunk_runs)
    if len(private):
        slots[:-1] += before[cells >> 2 * BITS, None].astype(np.int32)
        slots[private, 0] = shared[(cells[private] >> 2 * BITS) + 1] + np.arange(len(private))
        slots[private, 1] = PRIVATE
    slots[:-1][absent, 1] = ABSENT

    order = np.argsort(keys & (ROW * ROW - 1), kind="stable")
    keys = keys[order]
    order += before[keys >> 2 * BITS]
    keys &= ROW * ROW - 1
    first = np.diff(keys, prepend=-1) > 0
    own = order[first]
    repeats = np.flatnonzero(~first)
    owners = own[repeats - np.arange(1, len(repeats) + 1)]
    every = np.append(own, slots[private, 0]).astype(np.int32)
    crowding = _crowding(cells[~absent], np.diff(rows)[~absent])
    level = Level(keys[first], every, order[repeats].astype(np.int32), owners.astype(np.int32), crowding)
    return level, Runs(rows, slots, chunk_runs, shared + before)


def knots_around(cells: Ints, runs: Ints, slots: Slots) -> Ints:
    """The keys of the knots around the `runs`, which are sorted by cell. Fills in their `slots`."""
    keys = np.empty(16 * len(runs), np.int64)
    ordered = np.append(cells[runs], np.iinfo(np.int64).max - 4 * ROW)
    return keys[: kernels.place_knots(ordered, runs, np.zeros(4, np.int64), slots, keys)]


def _alone(xy: Array, rows: NDArray[np.uint32], slots: Slots, knots: int) -> NDArray[np.bool_]:
    """Which runs are a single site, with no other run's cell under their patch."""
    corners = np.append(0, np.cumsum(np.bincount(slots[:, 1] + 1, minlength=knots), dtype=np.int32))
    sites = xy.reshape(-1, 2)
    single = (sites.take(rows[:-1], axis=0) == sites.take(rows[1:] - 1, axis=0)).all(axis=1)
    return single & ((corners[slots + 4] - corners[slots]).sum(axis=1) == 1)


def _crowding(cells: Ints, lengths: NDArray[np.uint32]) -> float:
    if not len(lengths):
        return 0.0
    if lengths.mean() > _LONG_RUN:
        lengths = np.bincount(np.unique(cells & (ROW * ROW - 1), return_inverse=True)[1], lengths)  # type: ignore[assignment]
    return float(np.square(lengths, dtype=float).sum() / lengths.sum())
