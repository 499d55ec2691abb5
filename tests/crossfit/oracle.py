"""The default method's model as dense matrices, in plain double-precision numpy."""

import numpy as np

from cfgeo._core.crossfit.lattice.ladder import build_ladder
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.rows import FOLDS, Rows
from cfgeo._core.sites import distinct_sites
from cfgeo._core.threads import SERIAL


def basis(ladder, level, xy):
    """The weight of every knot within reach at every site, from distances alone, and the knots' cells."""
    position = (ladder.place(xy) - ladder.origin) / ladder.spacing[level]
    near = np.floor(position)[:, None] + np.indices((6, 6)).reshape(2, -1).T - 2
    knots, column = np.unique(near.reshape(-1, 2) @ [1j, 1], return_inverse=True)
    distance = np.linalg.norm(near - position[:, None], axis=2) / 2
    weights = np.maximum(1 - (distance if ladder.sharp else distance**2), 0) ** 4
    weights *= 1 / weights.sum(axis=1, keepdims=True) if ladder.sharp else 5 / (4 * np.pi)
    out = np.zeros((len(xy), len(knots)))
    np.put_along_axis(out, column.reshape(weights.shape), weights, axis=1)
    return out


def covariances(ladder, xy):
    """Each level's covariance at unit variance."""
    bases = (basis(ladder, level, xy) for level in range(len(ladder.spacing)))
    return np.array([phi @ phi.T for phi in bases]) / ladder.mean_square


def krige(covariance, noise, design, response):
    """Universal kriging. The first rows are observed. Returns beta, its covariance, the link and its variance."""
    n = len(response)
    precision = np.linalg.inv(covariance[:n, :n] + np.diag(noise))
    cov = np.linalg.inv(design[:n].T @ precision @ design[:n])
    beta = cov @ design[:n].T @ precision @ response
    smoother = covariance[:, :n] @ precision
    unexplained = design - smoother @ design[:n]
    variance = np.diag(covariance) - (smoother * covariance[:, :n]).sum(axis=1)
    link = design @ beta + smoother @ (response - design[:n] @ beta)
    return beta, cov, link, variance + ((unexplained @ cov) * unexplained).sum(axis=1)


def laid_out(xy, decay=0.5, sharp=False, pool=SERIAL, everywhere=True):
    """The sites in the solver's order, and their `Levels`, with folds by turns."""
    ladder = build_ladder(distinct_sites(xy), decay, sharp, repeated=everywhere)
    xy = xy[row_order(ladder, xy, pool)]
    return xy, Levels(ladder, xy, Rows((np.arange(len(xy)) % FOLDS).astype(np.uint8), pool))


def towns(n, rng, radius=300):
    """Sites in a 10 km square, two thirds of them in five towns."""
    xy = rng.uniform(0, 10_000, (n, 2))
    urban = rng.uniform(1000, 9000, (5, 2))[rng.integers(0, 5, n)] + rng.normal(0, radius, (n, 2))
    return np.where(rng.random((n, 1)) < 2 / 3, urban, xy)
