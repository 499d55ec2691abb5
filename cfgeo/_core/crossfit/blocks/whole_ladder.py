"""The ladder of scales that `build_ladder` would make of all the sites, from what the blocks say of their own."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product, zip_longest

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.blocks.block import Block, Blocks
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.crossfit.lattice.ladder import Ladder, build_ladder, goes_finer, hang_ladder, towns_corner
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.lattice.towns import Towns
from cfgeo._core.crossfit.settling import DECAY
from cfgeo._core.sites import distinct_sites, without_strays

LEAST_COARSE = 2  # levels; a ladder has no fewer, and there must be a fine one besides

_MOST_GATHERED = 1_000_000  # sites, in one process. Going finer matters to a network of stations with many rows each


@dataclass(frozen=True)
class WholeLadder:
    """A `sample` of the sites gives the extent. The blocks solve lattices with cells of up to `fine` metres."""

    blocks: Blocks
    survey: Survey
    sample: Array
    fine: float
    sharp: bool

    def build(self, stretch: Stretch | None, repeated: bool) -> Ladder:
        if goes_finer(self.survey.sites, self.survey.count) and self.survey.sites <= _MOST_GATHERED:
            sites = distinct_sites(_placed(np.vstack(self.blocks.ask(_own_sites)), stretch))
            ladder = build_ladder(sites, DECAY, self.sharp, repeated, self.survey.count)
            if len(ladder.spacing) > LEAST_COARSE:
                return replace(ladder, stretch=stretch)
        return self._from_survey(stretch, repeated)

    def _from_survey(self, stretch: Stretch | None, repeated: bool) -> Ladder:
        corners = _placed(np.array(list(product(*self.survey.bounds.T))), stretch)
        corner = corners.min(axis=0)
        least = float(np.ptp(corners, axis=0).max()) / (ROW // 8)  # any finer, and cells would lack keys
        # The blocks need lattices that cover the country. But if half the sites are in towns, the division may have
        # gone by the towns' spacing where the survey gives the country's.
        most = self.fine / elongation(stretch) / 2
        usual = max(min(self.survey.spacing, most), least)
        origin = towns_corner(corner, usual)
        found = self.blocks.ask(partial(_town_squares, stretch, origin, usual, int(np.log2(usual / least))))
        by_halving = zip_longest(*found, fillvalue=np.empty(0, np.int64))
        squares = tuple(np.unique(np.concatenate(of_blocks)) for of_blocks in by_halving)
        finest = usual / 2 ** len(squares)
        extent = float(np.ptp(without_strays(_placed(self.sample, stretch)), axis=0).max())
        ladder = hang_ladder(corner, finest, max(extent, finest / DECAY ** (LEAST_COARSE + 1)), DECAY, self.sharp)
        towns = Towns(origin, usual, squares) if squares and not repeated else None
        return replace(ladder, towns=towns, stretch=stretch)


def elongation(stretch: Stretch | None) -> float:
    """The longer side of a lattice's cell on the map, over its spacing."""
    return float(np.sqrt(stretch.ratio)) if stretch else 1.0


def _own_sites(block: Block) -> Array:
    return distinct_sites(block.own.xy).xy


def _town_squares(stretch: Stretch | None, origin: Array, spacing: float, most: int, block: Block) -> tuple[Ints, ...]:
    return Towns.find(_placed(distinct_sites(block.problem.xy).xy, stretch), origin, spacing, most).squares


def _placed(xy: Array, stretch: Stretch | None) -> Array:
    return stretch.forward(xy) if stretch else xy
