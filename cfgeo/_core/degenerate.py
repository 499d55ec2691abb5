"""Data from which nothing can be estimated, refused with the reason."""

import numpy as np

from cfgeo._core.sites import Sites
from cfgeo._core.types import Glm, Problem
from cfgeo.errors import InputError, option

MIN_ROWS = 10  # so that each of the folds has a row
MIN_SITES = 4  # the ladder of scales needs each site's third nearest neighbour

_EXACT = 1e-20  # of the null deviance: what rounding alone leaves


def check_rows(problem: Problem) -> None:
    """Refuse too few rows, and a response that never varies."""
    rows = len(problem.y)
    terms = int(problem.fixed.sum())
    if rows < (needed := max(MIN_ROWS, terms + 2)):
        raise InputError(
            f"Too few rows: {rows} can be used, and a spatial model with {terms} coefficient(s) needs at least "
            f"{needed}. Add data{', or take terms out of the formula' if needed > MIN_ROWS else ''}."
        )
    low, high = problem.y.min(), problem.y.max()
    if low == high == 0:
        raise InputError("The response is zero in every row, so there is nothing to fit. Check the response column.")
    if low == high and (np.ptp(problem.offset) == 0 or (problem.family.is_proportion and low == 1)):
        raise InputError(
            f"The response is constant ({low:g} in every row), so there is nothing to fit. Check the response column."
        )
    if problem.family.link_name == "log" and high <= 0:
        raise InputError(
            "A log link needs a positive mean, and no response is positive. Use " + option("link", "identity") + "."
        )


def check_sites(sites: Sites) -> None:
    """Refuse rows that are not spread over space."""
    if len(sites.xy) == 1:
        raise InputError(
            "All rows are at one site (the same location), so no spatial field can be fitted. Check the geometry."
        )
    if len(sites.xy) < MIN_SITES:
        raise InputError(
            f"The rows lie at only {len(sites.xy)} distinct sites, and a spatial field needs at least {MIN_SITES}. "
            "Check that the coordinates have not been rounded, or fit a plain GLM with the site as a factor."
        )


def check_glm(problem: Problem, glm: Glm, null_deviance: float) -> None:
    """Refuse covariates that leave nothing to explain."""
    family = problem.family
    if not (np.isfinite(glm.deviance) and np.isfinite(glm.cov).all()):
        raise InputError(
            f"The {family.name} GLM has no finite fit. Check that the response suits the family, that the offset is "
            "on the link scale, as in offset(log(pop)), and that no column holds huge placeholder values."
        )
    if family.has_dispersion and problem.support != "binary" and glm.deviance <= _EXACT * null_deviance:
        raise InputError(
            "The covariates reproduce the response exactly, so nothing is left for a spatial field. "
            "Remove the covariate that is a copy of the response."
        )
