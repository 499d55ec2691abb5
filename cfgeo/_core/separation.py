"""Separation: covariates that pick out rows whose response is at the end of its range (Albert and Anderson 1984).

The likelihood then has its maximum at an infinite coefficient.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from cfgeo._core.arrays import Bools
from cfgeo._core.glm import quadratic_form
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import Glm, Problem
from cfgeo.errors import InputError, some, warn

_NOTHING_LEFT = 1e-6  # of the null deviance
_UNBOUNDED = 50.0  # an SD on the link scale: a finite fit has a few units at most, and an infinite one thousands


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
        unbounded = np.sqrt(np.diag(glm.cov)) * np.ptp(problem.design, axis=0) > _UNBOUNDED
        warn(
            f"Partial separation: the covariates pick out {rows.sum():,} rows whose response is always "
            f"{'the same' if problem.family.is_proportion else 'zero'}, so the data put no bound on the coefficient "
            f"of {some(list(compress(names, unbounded)))}. Do not report the estimate or its SE. Merge rare "
            "categories, or remove the term."
        )


def separated_rows(problem: Problem, glm: Glm) -> Bools:
    """The rows whose fit is wholly uncertain. Near collinearity also inflates SEs, but not those of any row."""
    design = problem.design
    largest_se = np.sqrt(np.diag(glm.cov)).max(initial=0)
    if not problem.family.has_zeros or not design.size or largest_se * np.ptp(design) <= _UNBOUNDED:
        return np.zeros(len(design), bool)
    return (
        np.concatenate(SERIAL.blocks(lambda rows: quadratic_form(design[rows], glm.cov), len(design))) > _UNBOUNDED**2
    )


def _culprits(problem: Problem, names: Sequence[str]) -> str:
    """Of 0/1 data that are completely separated: the terms that do it alone, or else all of them together."""
    ones = problem.design[problem.y == 1]
    zeros = problem.design[problem.y == 0]
    alone = (ones.min(axis=0) > zeros.max(axis=0)) | (ones.max(axis=0) < zeros.min(axis=0))
    if alone.any():
        return f"It is given away by {some(list(compress(names, alone)))}."
    return f"No term does so alone; look among {some(list(compress(names, np.ptp(problem.design, axis=0))), 20)}."
