"""The test for correlation in time: whether a site's residual foretells its next one.

The folds hold out whole sites, whose errors last from one time to the next even in a sound model. So this test takes
the residuals of the final fit. Those of a sound model are uncorrelated, or slightly negatively so.
"""

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.predict import predict
from cfgeo._core.sites import Sites, distinct_sites
from cfgeo._core.types import take_rows
from cfgeo._diagnostics.out_of_fold import PredictedRows
from cfgeo._diagnostics.verdicts import Verdict, judged
from cfgeo._fit.fitted import Fitted
from cfgeo._time.axis import TimeAxis
from cfgeo._time.kinds import holds_dates
from cfgeo.errors import option

NAME = "temporal_correlation"

_CHANCE = 3.0  # standard errors, as in the other tests
_CORRELATION = 0.1  # the least that matters: a site's mean over time then has a fifth more variance than is allowed for
_LEAST_PAIRS = 30


def time_to_check(fitted: Fitted) -> TimeAxis | None:
    """That of the fit. Without one, the table's only column of dates, if sites recur and have effects of their own."""
    if fitted.time is not None or fitted.fit.options.method == "holdout" or fitted.zones is not None:
        return fitted.time
    data = fitted.data
    dated = [name for name, kind in data.dtypes.items() if holds_dates(kind)]
    if (
        len(dated) != 1
        or not isinstance(dated[0], str)
        or len(distinct_sites(fitted.problem.xy).xy) == len(fitted.problem.y)
    ):
        return None
    return TimeAxis.of_column(data, dated[0])


def temporal_correlation(fitted: Fitted, axis: TimeAxis, sites: Sites, chosen: Ints) -> Verdict:
    """Of the mean quantile residual of a site at one time with that at its next. `chosen` rows hold whole sites."""
    if fitted.zones is not None or fitted.fit.estimate.weighting == "background":
        return Verdict(NAME, "skipped", "It is not tested for totals over areas, or with background points.")
    times = axis.of_rows(fitted.data)[fitted.used][chosen]
    chosen, times = chosen[~np.isnan(times)], times[~np.isnan(times)]
    distinct, rank = np.unique(times, return_inverse=True)
    visits, visit = np.unique(sites.of_row[chosen].astype(np.int64) * len(distinct) + rank, return_inverse=True)
    has_next = np.flatnonzero(np.diff(visits // len(distinct)) == 0)
    if len(has_next) < _LEAST_PAIRS:
        return Verdict(NAME, "skipped", "Too few sites have several times to tell.")
    z = np.bincount(visit, _residuals(fitted, chosen)) / np.sqrt(np.bincount(visit))
    correlation = np.corrcoef(z[has_next], z[has_next + 1])[0, 1]
    remedy: str
    if fitted.time is None:
        remedy = (
            "The model is the same at all times, and the data are not. Fit it with " + option("time", axis.column) + "."
        )
    else:
        remedy = (
            "Each site drifts in a way that its neighbours do not share. Add the covariate that changes with it, or a "
            "group for each site and longer period, as in (1 | site:year); or merge times. Until then, intervals for "
            "changes and short forecasts at a site may be too narrow."
        )
    return judged(
        NAME,
        correlation,
        max(_CORRELATION, _CHANCE / np.sqrt(len(has_next))),
        f"The correlation of a site's residual with that at its next {axis.column} is {correlation:.2f}.",
        remedy,
    )


def _residuals(fitted: Fitted, rows: Ints) -> Array:
    problem = fitted.problem
    fit = fitted.fit
    arrays = (problem.xy[rows], problem.design[rows], problem.offset[rows])
    inputs = take_rows(problem.inputs, rows)
    link = predict(fit, *arrays, inputs=inputs, columns=["link"], threads=fit.options.threads)["link"]
    none = np.zeros(len(rows))
    return PredictedRows(fit, problem.y[rows], problem.weights[rows], link, none, none > 0).quantile_residuals(0)
