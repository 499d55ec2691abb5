"""Proxy points: the way from many rows to all the coarse levels in one pass.

Within a cell of one level, the kernels of that level and of every coarser one are close to cubics in east and north. So
4 x 4 Chebyshev points can stand for all the cell's rows: the rows are gathered to them with Lagrange's weights, and the
levels gather the points. This is the interpolation of the black-box fast multipole method (Fong and Darve 2009). Its
error is 0.2 % of a knot's peak on the cell's own level, and a sixteenth of that on each coarser one.
"""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.crossfit.lattice.kernels import CHEBYSHEV
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.layout import Runs

POINTS = len(CHEBYSHEV) ** 2  # in a cell

_POINT_COST = 2.0  # in rows: the sweep does more with a point, and on one thread
_LEAST_SAVING = 15_000  # rows times levels: about what the further calls cost


@dataclass(frozen=True)
class Proxies:
    """The points in the cells of one `level`. A cell that two chunks share has points in each."""

    level: int
    cell_rows: Ints  # each cell's first row, and the number of rows
    xy: Array  # of the points, flat
    from_rows: Runs  # of the rows, whose patches are the points
    to_levels: list[Runs]  # of the points, on each level down to this one

    @property
    def count(self) -> int:
        return len(self.xy) // 2


def find_proxies(ladder: Ladder, xy: Array, tables: list[Runs]) -> Proxies | None:
    """On the level where they save most, for rows at the flat `xy`. None if they would save little, or be inexact."""
    if ladder.sharp or (ladder.spacing[:-1] != 2 * ladder.spacing[1:]).any():  # a cusp, or cells that do not nest
        return None
    rows = len(xy) // 2
    savings = [0.0]
    for level, runs in enumerate(tables[1:], 1):
        if (runs.slots[:-1, 1] < 0).any():  # some rows have no patch
            break
        savings.append(level * rows - (level + 1) * _POINT_COST * POINTS * _starts_cell(runs).sum())
    best = int(np.argmax(savings))
    return _on_level(best, ladder.spacing[best], xy, tables) if savings[best] > _LEAST_SAVING else None


def _starts_cell(runs: Runs) -> Bools:
    return np.diff(runs.slots[:-1, 0], prepend=-1) != 0


def _on_level(level: int, spacing: float, xy: Array, tables: list[Runs]) -> Proxies:
    runs = tables[level]
    starts = _starts_cell(runs)
    cell_of_run = np.append(np.cumsum(starts) - 1, starts.sum())
    chunk_cells = cell_of_run[runs.chunk_runs]
    first_rows = runs.rows[:-1][starts]
    corners = np.floor(xy.reshape(-1, 2)[first_rows] * (1 / spacing))
    within = np.stack(np.meshgrid(CHEBYSHEV, CHEBYSHEV), axis=-1).reshape(POINTS, 2)
    patches = POINTS * cell_of_run[:, None] + np.arange(0, POINTS, len(CHEBYSHEV))
    first_points = np.arange(0, POINTS * len(first_rows) + 1, POINTS, dtype=np.uint32)
    cell_rows = np.append(first_rows, runs.rows[-1])

    def of_points(coarser: Runs) -> Runs:
        holding = np.searchsorted(coarser.rows, cell_rows, side="right") - 1
        return Runs(first_points, coarser.slots[holding], chunk_cells, coarser.chunk_slots)

    return Proxies(
        level=level,
        cell_rows=cell_rows.astype(np.int64),
        xy=((corners[:, None] + within) * spacing).ravel(),
        from_rows=Runs(runs.rows, patches.astype(np.int32), runs.chunk_runs, POINTS * chunk_cells),
        to_levels=[of_points(coarser) for coarser in tables[: level + 1]],
    )
