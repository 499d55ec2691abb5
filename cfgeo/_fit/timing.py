"""What a fit in time adds to a fit: its terms, the checks of its times, and those times as a formula takes them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cfgeo._core.arrays import Array
from cfgeo._core.types import CHANGING, TIME, TREND, Problem
from cfgeo._formula import Formula
from cfgeo._formula.syntax import Call, Column, Node
from cfgeo._time.axis import TimeAxis, with_column
from cfgeo._time.kinds import PlainNumbers
from cfgeo.errors import InputError, name_rows, option, warn

_MOST_STRAYS = 0.02  # of the rows, at either end; more are a survey of their own
_STRAY_GAP = 10.0  # spans of all the other rows


def in_time(problem: Problem, times: Array) -> Problem:
    """The problem with the terms of time."""
    return replace(problem, terms=(*problem.terms, TREND, CHANGING), inputs={**problem.inputs, TIME: times})


def for_formula(time: TimeAxis | None, parsed: Formula, table: pd.DataFrame) -> pd.DataFrame:
    """The table with its times as the formula takes them: as labels if they only name categories, and else as floats.

    So `s(date, period=365.25)` counts in days, and the groups of `(1 | month)` are called 2020-01 and so on.
    """
    if time is None or time.column not in parsed.variables or time.column not in table.columns:
        return table
    if time.kind == PlainNumbers():
        return time.typed(table)
    floats = time.of_rows(table)
    if is_quantity(time, parsed):
        return with_column(table, time.column, floats)
    codes, distinct = pd.factorize(floats, sort=True)
    return with_column(table, time.column, pd.Categorical.from_codes(codes, time.labels(distinct)))


def is_quantity(time: TimeAxis, parsed: Formula) -> bool:
    """Whether the formula computes with the time."""

    def is_category(node: Node) -> bool:
        return isinstance(node, Call) and node.function == "factor" and node.arguments[0] == Column(time.column)

    computed = [part for part in (*parsed.covariates, *parsed.offsets) if not is_category(part.node)]
    computed += [key for key in parsed.keys if not isinstance(key.node, Column)]
    return any(time.column in part.variables for part in computed)


def settled(time: TimeAxis, times: Array, index: pd.Index, quiet: bool) -> TimeAxis:
    """The axis of a fit to rows at these times, once they are checked."""
    time = time.spanning(times)
    if time.first == time.last:
        raise InputError(
            f"Every row that can be used has the same {time.column}, {time.labels([time.first])[0]}, so nothing shows "
            "a change in time. Add other times, or leave " + option("time") + " out."
        )
    if not quiet:
        _warn_of_strays(time, times, index)
    return time


def _warn_of_strays(time: TimeAxis, times: Array, index: pd.Index) -> None:
    """A mistyped year, or a code such as 9999 or 1900-01-01 for an unknown time, lies far from all the others."""
    low = np.quantile(times, _MOST_STRAYS, method="higher")
    high = np.quantile(times, 1 - _MOST_STRAYS, method="lower")
    stray = np.maximum(low - times, times - high) > _STRAY_GAP * (high - low)
    if high > low and stray.any():
        warn(
            f"Some times lie far from the rest: {time.column} is {time.labels(times[stray][:1])[0]} in "
            f"{name_rows(index, stray)}, while the others run from {time.spanning(times[~stray]).span}. They are kept; "
            "if they are slips or mark an unknown time, correct them or leave them empty."
        )
