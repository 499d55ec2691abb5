"""The bandwidths to try, and where each scale's knots go."""

import numpy as np

from cfgeo._core.arrays import Array

_MAX_KMEANS = 1000  # knots: with more, an even sample of the sites is as good
_LLOYD_STEPS = 6  # the sample that they start from is already even


def bandwidths(diagonal: float, spacing: float, decay: float) -> Array:
    """From `decay * diagonal / 3` down to about half the distance between neighbouring sites."""
    first = decay * diagonal / 3
    return first * decay ** np.arange(max(int(np.log(spacing / 2 / first) / np.log(decay)), 0) + 1)


def place_knots(xy: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means centres of Z-ordered distinct sites; a sample of the sites themselves above 1,000 knots."""
    from scipy.spatial import KDTree

    centres = _spread_sample(xy, count, rng)
    if count > _MAX_KMEANS or count >= len(xy):
        return centres
    points = _spread_sample(xy, max(8 * count, 500), rng)
    for _ in range(_LLOYD_STEPS):
        nearest = KDTree(centres).query(points)[1]
        members = np.bincount(nearest)
        sums = np.column_stack([np.bincount(nearest, points[:, k]) for k in (0, 1)])
        centres = sums[members > 0] / members[members > 0, None]
    return centres


def _spread_sample(xy: Array, count: int, rng: np.random.Generator) -> Array:
    """One random site from each of `count` equal stretches of the curve."""
    if count >= len(xy):
        return xy
    edges = np.arange(count + 1) * len(xy) // count
    return xy[rng.integers(edges[:-1], edges[1:])]
