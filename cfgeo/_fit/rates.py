"""What a model's rate is a rate of: the observed rates, the overall one, and the choice of a unit."""

from dataclasses import replace
from numbers import Real

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.rate_unit import RATE, RateUnit
from cfgeo._formula.syntax import Call, Column
from cfgeo.errors import InputError, option


def in_unit(fitted: Fitted, per: float | None, relative: bool) -> Fitted:
    """The same state, whose results give rates `per` so many, and `relative` to the overall rate."""
    per = check_unit(per, relative, fitted.family.is_proportion, fitted.formula.has_offset, fitted.family.link_name)
    if per is None and not relative:
        return fitted
    unit = RateUnit(per, overall_rate(fitted) if relative else None, RATE if has_exposure(fitted) else "pred")
    return replace(fitted, rate_unit=unit)


def check_unit(per: float | None, relative: bool, is_proportion: bool, has_offset: bool, link: str) -> float | None:
    """Refuse a unit that is invalid, or that such a model has no rate for. Returns `per` as a float."""
    if per is not None and (not isinstance(per, Real) or isinstance(per, bool) or not 0 < per < np.inf):
        raise InputError(option("per") + " must be a number above 0, as in " + option("per", 1000) + f", not {per!r}.")
    if relative not in (True, False):
        raise InputError(option("relative") + f" must be True or False, not {relative!r}.")
    has_rate = link == "log" if has_offset else is_proportion
    if (per is not None or relative) and not has_rate:
        raise InputError(
            option("relative" if per is None else "per")
            + " needs a rate: that of a log link with an exposure, as in offset(log(pop)), or the probability of a "
            "binomial family without an offset. Leave it out, or fit such a model."
        )
    return None if per is None else float(per)


def has_exposure(fitted: Fitted) -> bool:
    """Whether the offset is the logarithm of an exposure."""
    return fitted.formula.has_offset and fitted.family.link_name == "log"


def exposures(fitted: Fitted) -> Array:
    """Of the fitted rows; 1 without one."""
    return np.exp(fitted.problem.offset) if has_exposure(fitted) else np.ones(len(fitted.problem.y))


def overall_rate(fitted: Fitted) -> float:
    """The observed total over the total exposure, or over all the trials. Prior weights count in both."""
    if fitted.digest is not None:
        return fitted.digest.overall_rate
    problem = fitted.problem
    return float(problem.weights @ problem.y / (problem.weights @ exposures(fitted)))


def exposure_name(fitted: Fitted) -> str | None:
    """The column `x`, if the offset is just `log(x)`."""
    match [offset.node for offset in fitted.formula.parsed.offsets]:
        case [Call("offset", (Call("log", (Column(name),), ()),))] if has_exposure(fitted):
            return name
    return None


def counted_name(fitted: Fitted) -> str:
    """The response as a legend names it: a column without its backticks, or the successes of `cbind`."""
    match fitted.formula.parsed.response.node:
        case Column(name) | Call("cbind", (Column(name), _)):
            return name
    return fitted.formula.response_name


def observed_columns(fitted: Fitted) -> dict[str, Array]:
    """`observed` and any `observed_rate` of each input row, in the units of `pred` and `rate`."""
    columns = {"observed": fitted.problem.y}
    per = fitted.rate_unit.per
    if has_exposure(fitted) or per is not None:
        columns["observed_rate"] = (per or 1.0) * fitted.problem.y / exposures(fitted)
    table = fitted.by_input_row(columns)
    return {name: table[name].to_numpy() for name in columns}
