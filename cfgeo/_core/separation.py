"""Separation: covariates that pick out rows whose response is at the end of its range (Albert and Anderson 1984).

The likelihood then has its maximum at an infinite coefficient, where a Wald interval means nothing. For each such
coefficient the fit adds half an observation of the other outcome, which is Jeffreys' prior for a class (Firth 1993).
That gives the class's linear predictor a variance of about 2. Its posterior is skewed, though, so the normal one is
moved outwards by half that variance. The mean is then half an event, and the upper limit three: 0 of 3 gives 0.55,
where Jeffreys' interval ends at 0.54.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import linalg

from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.glm import fit_plain, linear_predictor, quadratic_form
from cfgeo._core.threads import SERIAL, Pool
from cfgeo._core.types import Glm, Problem
from cfgeo.errors import InputError, some, warn

_NOTHING_LEFT = 1e-6  # of the null deviance
UNBOUNDED = 50.0  # an SD on the link scale: a finite fit has a few units at most, and an infinite one thousands
_HALF_VARIANCE = 1.0
_MAX_ROUNDS = 5  # one is enough for classes; a threshold in a number can take another


def check(problem: Problem, glm: Glm, null_deviance: float, names: Sequence[str]) -> None:
    """Refuse complete separation, and warn of partial separation. Both name the terms."""
    names = names or [f"column {j + 1}" for j in range(len(glm.beta))]
    if problem.support == "binary" and glm.deviance <= _NOTHING_LEFT * null_deviance:
        raise InputError(
            "Complete separation: the covariates tell the 0s from the 1s without error, so the coefficients are "
            f"infinite. Remove the covariate that gives the response away. {_culprits(problem, names)}"
        )
    rows = separated_rows(problem, glm)
    if rows.any():
        least = problem.family.mean_range[0]
        always = "the same" if problem.family.is_proportion else f"{least:g}" if least else "zero"
        unbounded = np.sqrt(np.diag(glm.cov)) * np.ptp(problem.design, axis=0) > UNBOUNDED
        warn(
            f"Partial separation: the covariates pick out {rows.sum():,} rows whose response is always "
            f"{always}, so on one side the data put no bound on "
            f"the coefficient of {some(list(compress(names, unbounded)))}. Half an observation of the other "
            "outcome is added to hold it, so read its interval and not its estimate. Or merge rare categories."
        )


@dataclass(frozen=True)
class Bounded:
    """A problem with half-observations after its own rows, and its GLM."""

    problem: Problem
    glm: Glm
    shift: Array  # added to the offsets of the problem's own rows

    def widen(self, cov: Array) -> Array:
        """A covariance in which each half-observation is at least as uncertain as in the GLM.

        A sandwich knows only the residuals, and those of separated rows are all but 0.
        """
        for row in self.problem.design[len(self.shift) :]:
            pull = self.glm.cov @ row
            cov = cov + max(row @ pull - row @ cov @ row, 0) * np.outer(pull, pull) / (row @ pull) ** 2
        return cov


def bound(problem: Problem, glm: Glm, pool: Pool) -> Bounded | None:
    """The problem whose every coefficient is finite; None if this one's are."""
    count = len(problem.y)
    separated = separated_rows(problem, glm)
    if not separated.any():
        return None
    family = problem.family
    outward = np.where(problem.y > family.mean_range[0], -_HALF_VARIANCE, _HALF_VARIANCE)
    shift = np.where(separated, outward, 0.0)
    event = family.mean_range[0] + 1 if family.is_count else float(problem.y[problem.y > 0].mean())
    sources = [np.arange(count)]
    for _ in range(_MAX_ROUNDS):
        copied = _one_row_per_direction(problem, glm, np.flatnonzero(separated[:count]))
        sources.append(copied)
        problem = problem.take(np.append(np.arange(len(problem.y)), copied))
        new = slice(-len(copied), None)
        problem.y[new] = 1 - problem.y[new] if family.is_proportion else event
        weights = problem.weights.copy()
        weights[new] = np.minimum(weights[new], 1) / 2
        problem = replace(problem, weights=weights)
        glm = fit_plain(problem, pool)
        separated = separated_rows(problem, glm)
        if not separated[:count].any():
            break
    source = np.concatenate(sources)
    problem = replace(problem, offset=problem.offset + shift[source])
    return Bounded(problem, fit_plain(problem, pool), shift)


def _one_row_per_direction(problem: Problem, glm: Glm, rows: Ints) -> Ints:
    """Of the separated `rows`, the most influential ones that together span the unbounded directions."""
    part = problem.take(rows)
    weight = part.weights * glm.family.working(part.y, linear_predictor(part, glm.beta))[1]
    values, vectors = linalg.eigh(glm.cov / glm.dispersion)
    leverage_root = np.sqrt(weight)[:, None] * (part.design @ vectors) * np.sqrt(np.maximum(values, 0))
    directions = max(round(float((leverage_root**2).sum())), 1)
    return rows[linalg.qr(leverage_root.T, mode="r", pivoting=True)[1][:directions]]


def separated_rows(problem: Problem, glm: Glm) -> Bools:
    """The rows whose fit is wholly uncertain. Near collinearity also inflates SEs, but not those of any row."""
    design = problem.design
    largest_se = np.sqrt(np.diag(glm.cov)).max(initial=0)
    if not problem.family.has_zeros or not design.size or largest_se * np.ptp(design) <= UNBOUNDED:
        return np.zeros(len(design), bool)
    return np.concatenate(SERIAL.blocks(lambda rows: quadratic_form(design[rows], glm.cov), len(design))) > UNBOUNDED**2


def _culprits(problem: Problem, names: Sequence[str]) -> str:
    """Of 0/1 data that are completely separated: the terms that do it alone, or else all of them together."""
    ones = problem.design[problem.y == 1]
    zeros = problem.design[problem.y == 0]
    alone = (ones.min(axis=0) > zeros.max(axis=0)) | (ones.max(axis=0) < zeros.min(axis=0))
    if alone.any():
        return f"It is given away by {some(list(compress(names, alone)))}."
    return f"No term does so alone; look among {some(list(compress(names, np.ptp(problem.design, axis=0))), 20)}."
