"""Plots of a model's scales, coefficients and residuals."""

from matplotlib.axes import Axes

from cfgeo._model import Model, fitted_of
from cfgeo._plot import charts


def scales(model: Model, *, ax: Axes | None = None) -> Axes:
    """Plot the SD of each scale's component, on the link scale, against its bandwidth in kilometres.

    Returns:
        The Axes that were drawn on.

    Raises:
        InputError: If `ax` is not one Axes.
    """
    return charts.scales(fitted_of(model), ax=ax)


def loss(model: Model, *, ax: Axes | None = None) -> Axes:
    """Plot the validated mean deviance as ever finer scales are added, beside the plain GLM's.

    Returns:
        The Axes that were drawn on.

    Raises:
        InputError: If `ax` is not one Axes.
    """
    return charts.loss(fitted_of(model), ax=ax)


def coefficients(model: Model, *, ax: Axes | None = None, limit: int = 30) -> Axes:
    """Plot the coefficients and their 95 % intervals beside the plain GLM's.

    The intercept is left out unless it is the only term, and at most the first `limit` terms are shown.

    Returns:
        The Axes that were drawn on.

    Raises:
        InputError: If `ax` is not one Axes.
    """
    return charts.coefficients(fitted_of(model), ax=ax, limit=limit)


def qq(model: Model, *, ax: Axes | None = None, seed: int = 0) -> Axes:
    """Plot the randomised quantile residuals against the normal distribution, with a pointwise 95 % band.

    Rows that have an out-of-fold prediction are used. `seed` fixes the randomisation.

    Returns:
        The Axes that were drawn on.

    Raises:
        InputError: If `ax` is not one Axes, or `seed` is not a whole number of 0 or more.
    """
    return charts.qq(fitted_of(model), ax=ax, seed=seed)


def calibration(model: Model, *, ax: Axes | None = None, bins: int = 10) -> Axes:
    """Plot observed against predicted means, in `bins` groups of rows with similar out-of-fold predictions.

    Returns:
        The Axes that were drawn on.

    Raises:
        InputError: If `ax` is not one Axes, or `bins` is not a positive whole number.
    """
    return charts.calibration(fitted_of(model), ax=ax, bins=bins)
