"""Where the rows are, in a summary of bounded size that is the same however they were partitioned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.blocks.lottery import site_lottery
from cfgeo._core.sites import distinct_sites, typical_spacing, z_code

MOST_CELLS = 600_000  # one process solves the coarse scales on about as many bins, in about 1 GB
SAMPLE_SITES = 100_000

_REACH = 2**30  # cells to either side of 0 that have a place on the Z-order curve


@dataclass(frozen=True)
class Cells:
    """The squares that hold any rows. Their `width` is a power of 2, so that each lies within one wider square."""

    corners: Array  # the south-western ones
    rows: Ints
    width: float

    @classmethod
    def counted(cls, xy: Array, rows: Ints, width: float) -> Self:
        """With that many `rows` at each place. The width doubles until there are at most `MOST_CELLS`."""
        code = z_code(np.floor(xy / width), np.full(2, -_REACH), 1.0)
        order = np.argsort(code, kind="stable")  # which merges sorted runs quickly
        code = code[order]
        while np.count_nonzero(is_first := np.diff(code, prepend=-1)) > MOST_CELLS:
            code >>= 2
            width *= 2
        first = np.flatnonzero(is_first)
        return cls(np.floor(xy[order[first]] / width) * width, np.add.reduceat(rows[order], first), width)

    def touching(self, box: Array) -> Self:
        """Those that may have rows in the `box`."""
        touches = ((box[0] < self.corners + self.width) & (self.corners < box[1])).all(axis=1)
        return type(self)(self.corners[touches], self.rows[touches], self.width)

    @property
    def total(self) -> int:
        return int(self.rows.sum())


@dataclass(frozen=True)
class Census:
    """Every row is counted in the `cells`. The `sites` are a sample: those with the lowest numbers in a lottery."""

    cells: Cells
    sites: Array
    lottery: Array  # of those sites, ascending

    @classmethod
    def of(cls, xy: Array, seed: int) -> Self:
        narrowest = 2.0 ** np.ceil(np.log2(np.abs(xy).max() + 1)) / _REACH
        cells = Cells.counted(xy, np.ones(len(xy), np.int64), narrowest)
        return cls(cells, *_lowest(xy, site_lottery(xy, seed)))

    @classmethod
    def together(cls, parts: Sequence[Self]) -> Self:
        corners = np.vstack([part.cells.corners for part in parts])
        rows = np.concatenate([part.cells.rows for part in parts])
        cells = Cells.counted(corners, rows, max(part.cells.width for part in parts))
        sites = np.vstack([part.sites for part in parts])
        return cls(cells, *_lowest(sites, np.concatenate([part.lottery for part in parts])))

    @property
    def spacing(self) -> float:
        """About the median distance to the third nearest site; more, if the sites lie along lines or in clumps."""
        sampled = 1.0 if len(self.sites) < SAMPLE_SITES else self.lottery[-1]
        return typical_spacing(distinct_sites(self.sites), neighbour=3) * float(np.sqrt(sampled))

    @property
    def narrowest_bin(self) -> float:
        """About the width of squares of which `MOST_CELLS` would hold rows; next to 0 if the sites are fewer."""
        return self.cells.width * float(np.sqrt(len(self.cells.rows) / MOST_CELLS))


def _lowest(xy: Array, lottery: Array) -> tuple[Array, Array]:
    numbers, rows = np.unique(lottery, return_index=True)
    return xy[rows[:SAMPLE_SITES]], numbers[:SAMPLE_SITES].copy()
