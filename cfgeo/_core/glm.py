"""The GLM step: iteratively reweighted least squares."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from cfgeo._core.families import Array, Family
from cfgeo._core.threads import SERIAL, Pool
from cfgeo._core.types import Glm, Problem

MAX_LEVERAGE = 0.8  # a row that alone fixes a coefficient has 1, and no leave-one-out prediction

_MAX_STEPS = 100


def fit_glm(problem: Problem, start: Array | None = None, pool: Pool = SERIAL, tolerance: float = 1e-10) -> Glm:
    """Fit the GLM without a field, keeping the family's `alpha` as it is."""
    n, p = problem.design.shape
    beta = start
    if beta is None:
        first = _normal_equations(problem, None, pool)
        beta = inverse(first[0]) @ first[1]
    information, score, deviance, pearson = _normal_equations(problem, beta, pool)
    for _ in range(_MAX_STEPS):
        step = inverse(information) @ score
        settled = step @ score <= tolerance * deviance
        for _ in range(30):
            trial = _normal_equations(problem, beta + step, pool)
            if settled or trial[2] <= deviance:
                break
            step = step / 2
        else:
            break
        beta = beta + step
        information, score, deviance, pearson = trial
        if settled:
            break
    dispersion = pearson / max(n - p, 1) if problem.family.has_dispersion else 1.0
    return Glm(problem.family, beta, dispersion * inverse(information), deviance, dispersion)


def fit_plain(problem: Problem, pool: Pool = SERIAL) -> Glm:
    """Fit the GLM without a field, estimating the negative binomial's `alpha` by maximum likelihood."""
    glm = fit_glm(problem, pool=pool)
    if problem.family.name != "negbin":
        return glm
    for _ in range(25):
        mu = problem.family.link.inverse(linear_predictor(problem, glm.beta))
        alpha, before = negbin_alpha(problem.y, mu, problem.weights), glm.family.alpha
        glm = fit_glm(replace(problem, family=replace(problem.family, alpha=alpha)), glm.beta, pool)
        if abs(alpha - before) <= 1e-5 * alpha:
            break
    return glm


def negbin_alpha(y: Array, mu: Array, weights: Array) -> float:
    """The maximum-likelihood `alpha` of `Var(y) = mu + alpha * mu**2`, given the means."""
    from scipy import optimize, special

    def loss(log_alpha: float) -> float:
        size = np.exp(-log_alpha)
        terms = -special.betaln(y + 1, size) - np.log(y + size) - size * np.log1p(mu / size) - y * np.log1p(size / mu)
        return -float(weights @ terms)

    return float(np.exp(optimize.minimize_scalar(loss, bounds=(-14, 7), options={"xatol": 1e-7}).x))


def linear_predictor(problem: Problem, beta: Array) -> Array:
    """`X beta + offset`. Unlike BLAS, `einsum` rounds the same way on any number of threads."""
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


def starting_link(family: Family, y: Array, weights: Array, mean: float) -> Array:
    """A linear predictor close to the responses that is finite at 0 and 1."""
    if family.is_proportion:
        return family.link.forward((weights * y + mean) / (weights + 1))
    if family.link_name == "identity":
        return y
    return np.log(np.maximum(y, 0) + 0.1 * (min(mean, 1.0) if family.is_count else abs(mean)) + 1e-100)


def inverse(information: Array) -> Array:
    """Invert a positive semi-definite matrix whose columns may have very different units."""
    if not information.size:
        return information
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = linalg.eigh(information * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(values, 1e-15)) @ vectors.T


def _normal_equations(problem: Problem, beta: Array | None, pool: Pool) -> tuple[Array, Array, float, float]:
    """`X'WX`, `X'Wr`, the deviance and Pearson's statistic; from the responses themselves without `beta`."""
    family = problem.family
    mean = float(np.average(problem.y, weights=problem.weights)) if beta is None else 0.0

    def block(rows: slice) -> tuple[Array, Array, float, float]:
        design, y, prior, offset = problem.design[rows], problem.y[rows], problem.weights[rows], problem.offset[rows]
        eta = starting_link(family, y, prior, mean) if beta is None else design @ beta + offset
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
