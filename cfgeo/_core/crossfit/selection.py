"""Selection, term by term, without a switch: the fit is averaged with the fit that lacks the term.

The weight of each is its probability, as a rule from even odds (Hoeting, Madigan, Raftery and Volinsky 1999). So a
weak term shrinks smoothly, and stays in the standard errors. With V and V0 the covariance with and without the
term, the evidence is twice the log of the restricted likelihood ratio,

    z' (P0 - P) z - log(|V| / |V0|).

The first part is exactly `(P0 z)' f`, where f is the fitted term. The second is the integral of the term's effective
degrees of freedom over its log variance. Those grow as a power of the variance, 1 - 2 information / edf.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.folds import CrossFit, coefficient_covariance
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.protocol import Finished
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.crossfit.solver import Solver
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.crossfit.working import LONGEST_STEP
from cfgeo._core.glm import cross_product, inverse, linear_predictor
from cfgeo._core.types import CHANGING

CLEAR = 3.0
"""The evidence at which a term is reported as found. Pure noise reaches it in about one data set in 20."""

_BEYOND_DOUBT = 4.0  # standard errors of a term's variance: its probability is then over 0.999, and a solve is spared
_LEAST_POWER = 0.3  # a field's is about 0.4 even when it is strong, since ever finer scales come into view
_SCORING_STEPS = 2  # they start within a standard error of the answer

# The solve without the term is rough at first, and goes on only if that leaves any doubt.
_ROUGH = 0.1  # of the effective degrees of freedom
_CERTAIN_IF_ROUGH = 60.0
_TOLERANCE = 0.1  # in units of chi-square
_CERTAIN = 14.0  # the evidence for a probability of 0.999


@dataclass(frozen=True)
class _Without:
    """The fit that lacks one term."""

    terms: list[Finished[Any] | None]
    beta: Array
    cov: Array


def select_terms(outer: OuterIterations, score: Score, fitted: CrossFit) -> tuple[CrossFit, float]:
    """The fit averaged over each term that may be absent, and the evidence for a field of any kind."""
    doubted = [index for index, term in enumerate(outer.terms) if term.variances.is_doubted]
    of_field = -np.inf
    if CHANGING in outer.problem.terms:
        index = next(index for index in doubted if outer.terms[index].name == CHANGING.name)
        doubted.remove(index)
        fitted, of_field = select(outer, score, fitted, index)
    if of_field > _CERTAIN:  # the data cannot tell the persistent field from the mean of the changing one
        doubted.remove(0)
    for index in doubted:
        fitted, evidence = select(outer, score, fitted, index)
        if index == 0:
            of_field = max(of_field, evidence)
    return fitted, of_field


def select(outer: OuterIterations, score: Score, fitted: CrossFit, index: int) -> tuple[CrossFit, float]:
    """The fit averaged over the presence of one term, and the evidence for that term."""
    own = outer.components.slices[index]
    if _standard_errors_from_zero(score, own) > _BEYOND_DOUBT:
        return fitted, np.inf
    in_time = outer.terms[index].name == CHANGING.name  # then every row counts as a site
    sites = max((outer.rows.count if in_time else outer.site_count) - outer.covariates.fixed_count, 1)
    edf = score.expected[own].sum()
    power = max(1 - 2 * score.information[own, own].sum() / edf, _LEAST_POWER)
    solver = _solver_without(outer, fitted, index)
    shift = np.zeros(len(fitted.beta))
    for tolerance, certain in ((_ROUGH * outer.edf, _CERTAIN_IF_ROUGH), (_TOLERANCE, _CERTAIN)):
        shift += solver.solve(np.where(np.arange(LANES) == 0, tolerance, np.inf))[:, 0]
        explained = np.einsum("i,i", outer.space.solution[:, 0], fitted.terms[index].value, dtype=float) / outer.unit
        # Without the term, the sites' own variance would be estimated larger by this factor.
        inflation = 1 + max(float(explained), 0.0) / sites
        evidence = float(sites * np.log(inflation) - edf / power)
        if evidence > certain:
            return fitted, evidence

    without = _finish_without(outer, fitted, solver, shift)
    chance = float(special.expit((evidence - outer.terms[index].variances.even_odds) / 2))
    terms = [term.mixed(other, chance) for term, other in zip(fitted.terms, without.terms, strict=True)]
    terms[index] = replace(terms[index], chance=chance)
    gap = fitted.beta - without.beta
    cov = chance * fitted.cov + (1 - chance) * inflation * without.cov + chance * (1 - chance) * np.outer(gap, gap)
    share = chance * np.diag(fitted.cov) / np.diag(cov)
    dropped = fitted.terms[index].held_out.sum(axis=0) + np.einsum("ij,j->i", outer.problem.design, gap)
    averaged = replace(
        fitted,
        terms=terms,
        beta=fitted.beta - (1 - chance) * gap,
        cov=cov,
        df=1 / (share**2 / fitted.df + (1 - share**2) / np.maximum(sites, fitted.df)),
        link=fitted.link - (1 - chance) * dropped,
    )
    return averaged, evidence


def _standard_errors_from_zero(score: Score, own: slice) -> float:
    """Of the term's overall variance, with the other variances free to adjust."""
    unit = np.eye(len(score.expected))
    directions = np.column_stack([unit[:, own].sum(axis=1), np.delete(unit, own, axis=1)])
    return float(inverse(directions.T @ score.information @ directions)[0, 0] ** -0.5)


def _solver_without(outer: OuterIterations, fitted: CrossFit, index: int) -> Solver:
    """With the data in its first lane."""
    rows = outer.rows
    space = outer.space
    others = [term for term in outer.terms if term is not outer.terms[index]]
    solver = Solver(rows, others, space, outer.covariates, fitted.noise)
    rows.fill(0, space.solution, space.residual)
    rows.write(space.residual, [0], fitted.data[None])
    outer.curves.clear()
    outer.curves.load(outer.beta / outer.unit)
    return solver


def _finish_without(outer: OuterIterations, fitted: CrossFit, solver: Solver, shift: Array) -> _Without:
    space = outer.space
    solver.preconditioner.absorb(space.residual, keep=True)
    terms = [
        term.finish(space.solution, outer.unit, space.work) if term in solver.terms else None for term in outer.terms
    ]
    basis = outer.unit * outer.covariates.basis
    cov = coefficient_covariance(solver, np.empty_like(solver.columns), 0)
    beta = outer.beta + basis @ shift
    if not (solver.terms or len(outer.curves.columns) or outer.family.is_linear):
        beta = _scored(outer, fitted, beta)
    return _Without(terms, beta, basis @ cov @ basis.T)


def _scored(outer: OuterIterations, fitted: CrossFit, beta: Array) -> Array:
    """The coefficients of a fit with no term left, by Fisher scoring.

    The solver's working response was made about the fit with the term, so its answer is right only to first order.
    """
    problem = outer.problem
    certain = np.zeros(len(problem.y))
    for _ in range(_SCORING_STEPS):
        score, weight = outer.likelihood.score(problem.y, problem.weights, linear_predictor(problem, beta), certain)
        information = cross_product(problem.design, weight, outer.rows.pool)
        step = inverse(information) @ np.einsum("i,ij->j", score, problem.design)
        longest = np.abs(np.einsum("ij,j->i", problem.design, step)).max()
        beta = beta + step * LONGEST_STEP / max(longest, LONGEST_STEP)
    if outer.family.link_name == "log":  # the term's variance stays in the averaged fit, and raises its means
        beta = beta - outer.covariates.constant * fitted.variance.mean() / 2
    return beta
