"""Where the simulated sites lie, in metres from the south-west corner of a square."""

import numpy as np
from scipy.spatial import KDTree

from cfgeo._core.arrays import Array

SIDE = 10_000.0  # metres; one unit of the paper is a kilometre
NEIGHBOURS = 10  # the paper's bandwidth is the mean distance to this many sites

_CENTRES = (0.1 * SIDE, 0.9 * SIDE)  # the range of the centres of holes and towns, clear of the edges
_HOLES = 6
_HOLE_RADIUS = 0.1 * SIDE  # well beyond the reach of the field
_TOWNS = 12
_TOWN_RADII = (100, 500)  # metres: the range of the SD of a town's sites about its centre
_IN_TOWNS = 0.8  # of the sites
_SPARE = 1000  # extra candidates in a batch, so that a small count needs few batches
_SAMPLE = 10_000  # sites; enough for a mean distance


def draw_sites(design: str, n: int, n_test: int, rng: np.random.Generator) -> Array:
    if design == "gap":
        holes = KDTree(rng.uniform(*_CENTRES, (_HOLES, 2)))
        return np.vstack([_by_holes(n, holes, False, rng), _by_holes(n_test, holes, True, rng)])
    sites = rng.uniform(0, SIDE, (n + n_test, 2))
    if design == "clustered":
        centres = rng.uniform(*_CENTRES, (_TOWNS, 2))
        radii = rng.uniform(*_TOWN_RADII, (_TOWNS, 1))
        movers = np.flatnonzero(rng.random(len(sites)) < _IN_TOWNS)
        town = rng.integers(len(centres), size=len(movers))
        homes = rng.normal(centres[town], radii[town])
        sites[movers] = SIDE - np.abs(SIDE - np.abs(homes))  # mirrored at the edges of the square
    return sites


def _by_holes(count: int, holes: KDTree, inside: bool, rng: np.random.Generator) -> Array:
    """Uniform sites that lie inside the holes, or outside them all."""
    sites = np.empty((0, 2))
    while len(sites) < count:
        batch = rng.uniform(0, SIDE, (count + _SPARE, 2))
        sites = np.vstack([sites, batch[(holes.query(batch)[0] < _HOLE_RADIUS) == inside]])
    return sites[:count]


def neighbour_distance(sites: Array) -> float:
    """The mean distance to the 10 nearest sites. The sites are in random order, so the first are a fair sample."""
    tree = KDTree(sites, leafsize=64, balanced_tree=False, compact_nodes=False)
    return float(tree.query(sites[:_SAMPLE], NEIGHBOURS + 1)[0][:, 1:].mean())
