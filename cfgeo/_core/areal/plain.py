"""The GLM without a field whose means add up to the zones', by Fisher scoring.

Zones say little of a class that is a small part of each, and under a curved link the likelihood often peaks where
that class has no events at all. So the coefficients have a weak normal prior, which does not depend on how the terms
are written (Zellner 1986) and leaves the intercept alone.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from cfgeo._core.areal.pieces import Pieces, Tangent
from cfgeo._core.arrays import Array
from cfgeo._core.glm import cross_product, fit_glm, inverse, quadratic_form
from cfgeo._core.types import Glm, Problem

_PRIOR_SD = 3.0  # on the link scale, of a rare class's effect; a normal covariate's is 1.7 per SD
_MAX_STEPS = 200  # ten are usual; scoring is slow for a covariate that varies mostly within zones
_MAX_HALVINGS = 30
_SETTLED = 1e-8  # a step's gain, as a share of the deviance
_FLAT = 1e-10  # of the largest eigenvalue: a direction in which the design does not vary


def weak_prior(zones: Problem, pieces: Pieces) -> Array:
    """Rows whose products with the coefficients are standard normal a priori. A linear model needs none.

    Pieces count by their leverage, so that a rare class is held as firmly as a common one.
    """
    fixed = zones.fixed & (np.ptp(pieces.design, axis=0) > 0)
    if zones.family.is_linear or not fixed.any():
        return np.empty((0, len(fixed)))
    centred = pieces.design[:, fixed]
    centred = (centred - centred.mean(axis=0)) / (scale := centred.std(axis=0))
    leverage = quadratic_form(centred, linalg.pinvh(cross_product(centred), rtol=_FLAT))
    values, vectors = linalg.eigh(cross_product(centred, leverage / leverage.sum()))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * scale / _PRIOR_SD
    return root[values > _FLAT * values[-1]] @ np.eye(len(fixed))[fixed]


def fit_plain(zones: Problem, pieces: Pieces, held: Array) -> tuple[Glm, Problem]:
    """The GLM, and the zones as a linear model about it. Penalised columns are left out, and `held` is the prior."""
    family = zones.family
    fixed = zones.fixed
    prior = (held.T @ held)[np.ix_(fixed, fixed)]

    def about(beta: Array) -> tuple[Problem, Array]:
        tangent = Tangent.at(pieces, family.link, pieces.fixed(beta))
        return tangent.linear(zones, pieces, beta), tangent.link

    def deviance(zeta: Array) -> float:
        return float(zones.weights @ family.deviance(zones.y, family.link.inverse(zeta)))

    beta = np.zeros(len(fixed))
    problem, zeta = about(beta)
    if family.is_linear:
        return fit_glm(problem), problem
    start = family.starting_link(zones.y, zones.weights, float(np.average(zones.y, weights=zones.weights)))
    level = np.linalg.lstsq(problem.design[:, fixed], np.full(len(zeta), np.mean(start - zeta)), rcond=None)[0]
    beta[fixed] = level
    problem, zeta = about(beta)
    for _ in range(_MAX_STEPS):
        family = family.with_shape_from(zones.y, family.link.inverse(zeta), zones.weights)
        residual, weight = family.working(zones.y, zeta)
        weight = weight * zones.weights
        cov = inverse(cross_product(problem.design[:, fixed], weight) + prior)
        score = (weight * residual) @ problem.design[:, fixed] - prior @ beta[fixed]
        step = np.zeros(len(beta))
        step[fixed] = cov @ score
        loss = deviance(zeta) + ((held @ beta) ** 2).sum()
        if converged := bool(step[fixed] @ score <= _SETTLED * max(loss, 1)):
            break
        for _ in range(_MAX_HALVINGS):
            problem, zeta = about(beta + step)
            if deviance(zeta) + ((held @ (beta + step)) ** 2).sum() <= loss:
                break
            step = step / 2
        beta = beta + step
    spread = np.eye(len(fixed))[:, fixed]
    glm = Glm(family, beta, spread @ cov @ spread.T, deviance(zeta), 1.0, converged)
    return glm, replace(problem, family=family)
