"""Residuals, the calibration table, and the health check of a fitted model."""

from typing import Any

import pandas as pd

from cfgeo._diagnostics.calibration import calibration_table
from cfgeo._diagnostics.checks import run_checks
from cfgeo._diagnostics.residuals import residual_table
from cfgeo._diagnostics.verdicts import Check, Verdict
from cfgeo._model import Model, fitted_of

__all__ = ["Check", "Verdict", "calibration", "check", "residuals"]


def check(model: Model) -> Check:
    """Test a model for common faults, and say what to do about each one found.

    The verdicts are `overdispersion`, `excess_zeros`, `spatial_correlation`, `collinearity`, `finest_scale`,
    `outliers`, `tails` and `convergence`.

    Returns:
        A `Check`, with a `Verdict` from each test. A fault is reported there, and never raised.

    Examples:
        >>> import cfgeo
        >>> model = cfgeo.fit(cfgeo.simulate("coarse", 500), "y ~ x1 + x2", family="poisson")
        >>> model.check()["collinearity"].status
        'ok'
    """
    return run_checks(fitted_of(model))


def residuals(model: Model, kind: str | None = None, *, seed: int = 0) -> Any:
    """Residuals of the training rows, from predictions made without the row wherever the method has them.

    Args:
        model: A fitted model.
        kind: `"response"` (observed minus `pred`; proportions for `cbind`), `"pearson"`, `"deviance"`, or
            `"quantile"` (randomised; standard normal if the model is right, whatever the family).
        seed: Fixes the randomisation of the quantile residuals.

    Returns:
        With `kind`, a Series. Otherwise a GeoDataFrame of `observed`, `pred`, all four kinds and `out_of_fold`.
        Both have the index of the training data, with NaN in the rows that were left out of the fit.

    Raises:
        InputError: If `kind` is unknown, or `seed` is not a whole number of 0 or more.

    Examples:
        >>> import cfgeo
        >>> model = cfgeo.fit(cfgeo.simulate("coarse", 500), "y ~ x1 + x2", family="poisson")
        >>> round(float(model.residuals(kind="quantile").std()))
        1
    """
    return residual_table(fitted_of(model), kind, seed=seed)


def calibration(model: Model, bins: int = 10, *, level: float = 0.95) -> pd.DataFrame:
    """Observed against predicted means, in groups of out-of-fold rows with similar predictions.

    Returns:
        A row per group, lowest first: `rows`, the weighted means `predicted` and `observed`, and `lower` and `upper`,
        between which `observed` falls with probability `level` if the model is right and the rows are independent.

    Raises:
        InputError: If `bins` is not a positive whole number, or `level` is not between 0 and 1.
    """
    return calibration_table(fitted_of(model), bins, level=level)
