"""What a model's rate is a rate of: the observed rates, the overall one, and the choice of a unit."""

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._fit.fitted import Fitted
from cfgeo._formula.syntax import Call, Column


def has_exposure(fitted: Fitted) -> bool:
    """Whether the offset is the logarithm of an exposure."""
    return fitted.formula.has_offset and fitted.family.link_name == "log"


def exposures(fitted: Fitted) -> Array:
    """Of the fitted rows; 1 without one."""
    return np.exp(fitted.problem.offset) if has_exposure(fitted) else np.ones(len(fitted.problem.y))


def overall_rate(fitted: Fitted) -> float:
    """The observed total over the total exposure, or over all the trials. Prior weights count in both."""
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
    if has_exposure(fitted):
        columns["observed_rate"] = fitted.problem.y / exposures(fitted)
    table = fitted.by_input_row(columns)
    return {name: table[name].to_numpy() for name in columns}
