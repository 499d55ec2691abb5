"""The GLM step: iteratively reweighted least squares."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from cfgeo._core.arrays import Array
from cfgeo._core.families import Family
from cfgeo._core.threads import SERIAL, Pool
from cfgeo._core.types import Glm, Problem

Equations = tuple[Array, Array, float, float]
"""`X'WX`, `X'Wr`, the deviance and Pearson's statistic."""

MAX_LEVERAGE = 0.8  # a row that alone fixes a coefficient has 1, and no leave-one-out prediction

_TOLERANCE = 1e-10  # of the deviance
_MAX_STEPS = 100  # ten are usual; a coefficient on its way to infinity takes about thirty
_MAX_HALVINGS = 30  # of a step that raises the deviance
_MAX_TURNS = 25  # between the coefficients and the family's own parameters, which are nearly orthogonal
_SHAPE_TOLERANCE = 1e-5  # relative, and far below any standard error


def fit_glm(problem: Problem, start: Array | None = None, pool: Pool = SERIAL, tolerance: float = _TOLERANCE) -> Glm:
    """Fit the GLM without a field, keeping the family's own parameters as they are.

    Penalised columns are left out: their coefficients are 0.
    """
    if not (fixed := problem.fixed).all():
        plain = replace(problem, design=problem.design[:, fixed], terms=())
        glm = fit_glm(plain, None if start is None else start[fixed], pool, tolerance)
        spread = np.eye(len(fixed))[:, fixed]
        return replace(glm, beta=spread @ glm.beta, cov=spread @ glm.cov @ spread.T)
    if start is None:
        first = normal_equations(problem, None, pool)
        start = inverse(first[0]) @ first[1]
    return maximise(
        lambda beta: normal_equations(problem, beta, pool), start, problem.family, len(problem.y), tolerance
    )


def maximise(
    equations: Callable[[Array], Equations], beta: Array, family: Family, rows: int, tolerance: float = _TOLERANCE
) -> Glm:
    """Fisher scoring from `beta`, given the `equations` of all the rows at any coefficients."""
    information, score, deviance, pearson = equations(beta)
    converged = True
    for _ in range(_MAX_STEPS):
        step = inverse(information) @ score
        settled = step @ score <= tolerance * deviance
        for _ in range(_MAX_HALVINGS):
            trial = equations(beta + step)
            if settled or trial[2] <= deviance:
                break
            step = step / 2
        else:
            break
        beta = beta + step
        information, score, deviance, pearson = trial
        if settled:
            break
    else:
        converged = False
    dispersion = pearson / max(rows - len(beta), 1) if family.has_dispersion else 1.0
    return Glm(family, beta, dispersion * inverse(information), deviance, dispersion, converged)


def fit_plain(problem: Problem, pool: Pool = SERIAL) -> Glm:
    """Fit the GLM without a field, by turns with the family's own parameters, such as the negative binomial's."""
    glm = fit_glm(problem, pool=pool)
    if not problem.family.estimated:
        return glm
    for _ in range(_MAX_TURNS):
        before = glm.family
        mu = before.link.inverse(linear_predictor(problem, glm.beta))
        family = before.with_shape_from(problem.y, mu, problem.weights)
        glm = fit_glm(replace(problem, family=family), glm.beta, pool)
        if np.allclose([*before.parameters.values()], [*family.parameters.values()], rtol=_SHAPE_TOLERANCE, atol=0):
            break
    return glm


def linear_predictor(problem: Problem, beta: Array, pool: Pool | None = None) -> Array:
    """`X beta + offset`. Unlike BLAS, `einsum` rounds the same way on any number of threads."""
    if pool is not None:
        return np.concatenate(pool.blocks(lambda rows: linear_predictor(problem.take(rows), beta), len(problem.y)))
    return np.einsum("ij,j->i", problem.design, beta) + problem.offset


def quadratic_form(rows: Array, matrix: Array) -> Array:
    """Each row's `row' matrix row`, for a positive semi-definite matrix, likewise."""
    return np.maximum(np.einsum("ij,ij->i", np.einsum("ij,jk->ik", rows, matrix), rows), 0)


def cross_product(design: Array, weight: Array | None = None, pool: Pool = SERIAL) -> Array:
    """`X' W X`, likewise."""

    def block(rows: slice) -> Array:
        columns = np.ascontiguousarray(design[rows].T)
        return np.einsum("in,jn->ij", columns if weight is None else columns * weight[rows], columns)

    return np.sum(pool.blocks(block, len(design)), axis=0)


def column_means(design: Array, weight: Array, pool: Pool) -> Array:
    """The weighted mean of each column, likewise."""
    sums = pool.blocks(lambda rows: np.einsum("i,ij->j", weight[rows], design[rows]), len(design))
    return np.sum(sums, axis=0) / weight.sum()


def inverse(information: Array) -> Array:
    """Invert a positive semi-definite matrix whose columns may have very different units."""
    if not information.size:
        return information
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = linalg.eigh(information * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(values, 1e-15)) @ vectors.T


def normal_equations(problem: Problem, beta: Array | None, pool: Pool) -> Equations:
    """At `beta`; without it, at the responses themselves."""
    family = problem.family
    mean = float(np.average(problem.y, weights=problem.weights)) if beta is None else 0.0

    def block(rows: slice) -> Equations:
        design = problem.design[rows]
        y = problem.y[rows]
        prior = problem.weights[rows]
        offset = problem.offset[rows]
        eta = family.starting_link(y, prior, mean) if beta is None else design @ beta + offset
        residual, weight = family.working(y, eta)
        weight = weight * prior
        weighted = design.T * weight
        target = residual + eta - offset if beta is None else residual
        deviance = (prior * family.deviance(y, family.link.inverse(eta))).sum()
        return weighted @ design, weighted @ target, deviance, (weight * residual**2).sum()

    information, score, deviance, pearson = (
        sum(part) for part in zip(*pool.blocks(block, len(problem.y)), strict=True)
    )
    return np.asarray(information), np.asarray(score), float(deviance), float(pearson)
