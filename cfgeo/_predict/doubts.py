"""Warnings about what a prediction was asked for: doubtful covariates, thresholds and places."""

import numpy as np
import pandas as pd

from cfgeo._core.arrays import Array
from cfgeo._core.engine import Fit
from cfgeo._core.families import Family
from cfgeo._core.moments import MAX_SD
from cfgeo._fit.rate_unit import RATE, RateUnit
from cfgeo._formula import FittedFormula
from cfgeo._formula.missing_codes import is_code, show
from cfgeo._formula.notices import is_new, warn_once
from cfgeo._formula.ranges import Excess, excesses
from cfgeo.errors import name_rows, option, warn

_EXCEED_MARGIN = 10.0  # ranges of the response; a threshold farther from it than this is in another unit
_PER_CENT = 100

# A prediction is mostly prior if the data leave most of the field's variance, where among them they leave far less...
_MOSTLY = 0.5
_FAR_LESS = 4.0  # a ratio of variances
_SWOLLEN = 2.0  # ...or if, under a log link, the added variance alone multiplies the mean by this


def warn_if_outside(formula: FittedFormula, table: pd.DataFrame, labels: pd.Index | None) -> None:
    """One warning for all the columns that lie far outside the fitted range. Without `labels` the rows are cells."""
    found = excesses(formula.ranges, table, formula.parsed.compared_numbers)
    # Each variable is claimed, so that another tile cannot blame a term of a column that has been named.
    found = [one for one in found if sum(is_new(("range", name)) for name in one.range.expression.variables)]
    if not found:
        return
    if any(is_code(excess.farthest) for excess in found):
        cure = "If that marks missing data, set it to NaN, or declare it as the raster's nodata value."
    else:
        cure = "Check that the units are those of the fit, and set any missing-value code to NaN."
    places = "; ".join(_describe(excess, labels) for excess in found)
    warn(f"Some values lie far outside the fitted range, so their predictions cannot be trusted: {places}. {cure}")


def _describe(excess: Excess, labels: pd.Index | None) -> str:
    fitted = excess.range
    where = "some cells" if labels is None else name_rows(labels, excess.rows)
    return (
        f"{fitted.expression.text} reaches {show(excess.farthest)} in {where}, and was fitted from {fitted.low:.4g} "
        f"to {fitted.high:.4g}"
    )


def warn_if_impossible(
    exceed: float | None, family: Family, formula: FittedFormula, seen: tuple[float, float] | None, unit: RateUnit
) -> None:
    """Warn if `p_exceed` is bound to be all 0 or all 1. `seen` is the response's range, or None for a total."""
    if exceed is None:
        return
    name = formula.response_name
    given = option("exceed", _as_typed(exceed))
    is_rate = formula.has_offset and family.link_name == "log"
    subject = "rate" if is_rate else "probability" if family.is_proportion else "mean"
    what = f"{name} per unit of exposure" if is_rate else name
    if unit.judged is not None:
        subject = unit.judged.replace("_", " ")
        what = f"{name} per {unit.per:,g}" if unit.judged == RATE else "the relative risk"
    factor = unit.threshold_factor
    if not family.is_linear and exceed <= 0:
        warn_once(
            given + f" makes p_exceed 1 everywhere: it is compared with the {subject}, which is always above "
            "0, and not with a new observation. Give a threshold above 0."
        )
    elif seen is None:
        return
    elif exceed >= (most := factor * family.mean_range[1]):
        as_share = f"For {exceed:g} %, give " + option("exceed", _as_typed(exceed / _PER_CENT)) + "."
        warn_once(
            given + f" makes p_exceed 0 everywhere: it is compared with the {subject}, which is always below "
            f"{most:,.6g}. " + (as_share if unit.judged is None else "Give a lower threshold.")
        )
    elif family.is_proportion or (formula.has_offset and family.is_linear):
        return
    elif _is_remote(exceed, low := factor * seen[0], high := factor * seen[1]):
        warn_once(
            given + f" lies far outside the fitted data, in which {what} runs from {low:.4g} to "
            f"{high:.4g}, so p_exceed tells no places apart. Give the threshold on that scale."
        )


def warn_if_mostly_prior(fit: Fit, usual_error: float, xy: Array, field_sd: Array, labels: pd.Index | None) -> None:
    """Warn of places so far from the data that their predictions say more of the model than of them."""
    estimate = fit.estimate
    variance = field_sd**2
    unknown = variance > np.maximum(_MOSTLY * estimate.field.prior_variance(xy), _FAR_LESS * usual_error)
    swells = estimate.family.link_name == "log" and not estimate.plug_in
    swollen = swells & (variance - usual_error > 2 * np.log(_SWOLLEN))
    if not estimate.scales.accepted.any() or not (unknown | swollen).any() or not is_new("mostly prior"):
        return
    where = "some cells" if labels is None else name_rows(labels, unknown | swollen)
    effect = ""
    if swollen.any():
        factor = np.exp((min(variance[swollen].max(), MAX_SD**2) - usual_error) / 2)
        effect = f" That uncertainty alone raises pred, a mean, up to {factor:,.0f} times; exp(link) is the median."
    warn(
        f"The predictions in {where} are mostly prior: they lie too far from the data for the field to be known."
        f"{effect} Map the layer prior_share to see where, and keep to the places near the data."
    )


def _as_typed(value: float) -> float:
    return int(value) if float(value).is_integer() else float(show(value))


def _is_remote(threshold: float, low: float, high: float) -> bool:
    return bool(np.maximum(low - threshold, threshold - high) > _EXCEED_MARGIN * (high - low))
