"""What the prior weights of counts and of 0s and 1s are worth.

These families have no dispersion to absorb the scale of the weights. A weight may be a number of trials, an exposure or
a frequency, and then it counts in full. Or it may say how much of a population a row stands for, as survey and
background weights do. Such a row is still one observation, or fine scales would fit it alone:

- What the weights of the 1s have in common, against those of the 0s, goes into the link, as in a case-control study
  (Prentice and Pyke 1979).
- The weights are then scaled until the information that they claim is the variance of their score, which is the
  effective sample size of Kish (1965).
- Presences with next to no exposure, beside quadrature points, are a point process. Its Poisson likelihood has no bound
  at scales finer than the quadrature, so the logistic one stands in for it (Baddeley, Coeurjolly, Rubak and
  Waagepetersen 2014).
"""

from dataclasses import dataclass, replace

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.families.base import are_whole
from cfgeo._core.families.binomial import Binomial, CaseControl
from cfgeo._core.glm import fit_plain, linear_predictor
from cfgeo._core.sites import Sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import Glm, Problem

MEANINGS = {
    "": "",
    "exposures": "exposures, which count in full",
    "frequencies": "frequencies, which count in full",
    "sampling": "sampling weights: a row is one observation, whatever their scale",
    "background": "those of presences against background points: a row is one observation, whatever their scale",
}
"""What weights can be taken for, and the words for it."""

_BALANCED = 3.0  # if the 0s' and the 1s' weights differ by more than this factor, one kind is a background
_NEXT_TO_NONE = 0.05  # the exposure of rows with events, against the others'; in ordinary data it is the larger

# In a table of frequencies, rows that differ only in their response stand side by side. A strong field makes that
# rarer than the plain GLM expects, but not this much rarer.
_LEAST_MIXED = 0.25
# Such rows' scores also cancel. Between separate observations they do not, and a site's effect makes them add up.
_CANCELLED = 0.67


@dataclass(frozen=True)
class Reweighted:
    """A problem with the same coefficients and field, whose weights count in full."""

    problem: Problem
    glm: Glm
    meaning: str  # of the user's weights; one of `MEANINGS`
    shift: Array | float = 0.0  # of the offsets


def reweigh(problem: Problem, sites: Sites, glm: Glm, pool: Pool) -> Reweighted:
    family = problem.family
    weights = problem.weights
    if family.is_count and (points := _as_point_process(problem)):
        return Reweighted(*_as_observations(points, pool), "background", points.offset - problem.offset)
    binary = problem.support == "binary"
    if not (binary or (family.is_count and not family.has_dispersion)) or (weights == 1).all():
        return Reweighted(problem, glm, "")
    if not binary and _are_exposures(problem):
        return Reweighted(problem, glm, "exposures")
    if are_whole(weights) and weights.min() >= 1 and _are_frequencies(problem, sites, glm):
        return Reweighted(problem, glm, "frequencies")
    meaning = "sampling"
    if binary:
        ones = problem.y == 1
        typical = np.where(ones, weights[ones].mean(), weights[~ones].mean())
        oversampling = float(weights[~ones].mean() / weights[ones].mean())
        problem = replace(problem, weights=weights / typical, family=CaseControl(family.link_name, oversampling))
        if abs(np.log(oversampling)) > np.log(_BALANCED):
            meaning = "background"
    return Reweighted(*_as_observations(problem, pool), meaning)


def _as_observations(problem: Problem, pool: Pool) -> tuple[Problem, Glm]:
    """Scale the weights to the effective sample size."""
    problem = replace(problem, weights=problem.weights / problem.weights.mean())
    glm = fit_plain(problem, pool)
    information = problem.weights * glm.family.working(problem.y, linear_predictor(problem, glm.beta))[1]
    scale = float(information.sum() / (problem.weights * information).sum())
    return replace(problem, weights=scale * problem.weights), replace(
        glm, cov=glm.cov / scale, deviance=scale * glm.deviance
    )


def _as_point_process(problem: Problem) -> Problem | None:
    """The logistic form of a down-weighted Poisson regression; None if the problem is not one."""
    present = problem.y > 0
    exposure = problem.weights * problem.family.link.inverse(problem.offset)
    if present.all() or exposure[present].mean() > _NEXT_TO_NONE * exposure[~present].mean():
        return None
    events = problem.y * problem.weights
    per_event = events[present].mean()
    per_point = exposure[~present].mean()
    return replace(
        problem,
        y=present.astype(float),
        offset=np.full(len(present), np.log(per_point / per_event)),
        weights=np.where(present, events / per_event, exposure / per_point),
        family=Binomial("logit"),
    )


def _are_exposures(problem: Problem) -> bool:
    """Whether the responses are rates: counts divided by the weights."""
    return are_whole(problem.y * problem.weights) and not (are_whole(problem.y) and are_whole(problem.weights))


def _are_frequencies(problem: Problem, sites: Sites, glm: Glm) -> bool:
    """Whether the rows are a table of how often each response was seen, at each site and value of the covariates."""
    link = linear_predictor(problem, glm.beta)
    cell = _number_pairs(sites.of_row, link)
    outcome = _number_pairs(cell, problem.y)
    outcomes = np.bincount(cell[np.unique(outcome, return_index=True)[1]])
    trials = np.bincount(cell, problem.weights)
    mean = np.bincount(cell, problem.family.link.inverse(link)) / np.bincount(cell)
    all_alike = mean**trials + (1 - mean) ** trials if problem.family.is_proportion else np.exp(-mean * trials)
    if (outcomes > 1).sum() < _LEAST_MIXED * (1 - all_alike[trials > 1]).sum():
        return False
    if outcomes.sum() == len(cell):
        return True
    residual, information = glm.family.working(problem.y, link)
    score = problem.weights * information * residual
    return bool((np.bincount(cell, score) ** 2).sum() < _CANCELLED * (score**2).sum())


def _number_pairs(codes: Ints, values: Array) -> Ints:
    """Number the distinct pairs of a code and a value."""
    ranks = np.unique(values, return_inverse=True)[1]
    return np.unique(codes * (ranks.max() + 1) + ranks, return_inverse=True)[1]
