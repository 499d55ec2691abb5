"""The times at which predictions are asked for."""

from collections.abc import Sized
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core.arrays import Array
from cfgeo._fit.fitted import Fitted
from cfgeo._formula.notices import is_new
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import InputError, either, name_rows, option, warn

MAX_TIMES = 10_000  # 27 years by day; more is most likely a range in the wrong unit


def asked_times(fitted: Fitted, time: Any) -> Array:
    """The floats of a `time=` argument, in order: one time, a list, "all" or "last" of the fitted ones, or a slice."""
    axis = fitted.time
    if axis is None:
        cure = either("Fit it with time= set to the column of times", "Fit it with --time COLUMN")
        raise InputError("The model was fitted without time. " + cure + ", or leave " + option("time") + " out here.")
    return chosen_times(axis, fitted.times, time)


def chosen_times(axis: TimeAxis, known: Array, time: Any) -> Array:
    """As `asked_times`, where "all", "last" and a slice choose among the `known` times."""
    if isinstance(time, str) and time in ("all", "last"):
        return _not_too_many(known if time == "all" else known[-1:])
    if isinstance(time, slice):
        return _not_too_many(_between(known, axis.spanning(known), time))
    if not is_one_time(time):
        time = _not_too_many(time if isinstance(time, Sized) else list(islice(time, MAX_TIMES + 1)))
    times, counts = np.unique(axis.of_argument(time), return_counts=True)
    if counts.max() > 1:
        raise InputError(option("time") + f" holds {axis.labels(times[counts > 1])[0]} more than once. Give it once.")
    return times


def is_one_time(time: Any) -> bool:
    """Whether a `time=` argument is a single time. A list is several, even if it holds only one."""
    if isinstance(time, str):
        return time != "all"
    return not isinstance(time, slice) and not pd.api.types.is_list_like(time)


def _not_too_many(times: Any) -> Any:
    if len(times) > MAX_TIMES:
        raise InputError(option("time") + f" asks for over {MAX_TIMES:,} times, which is the limit. Give fewer.")
    return times


def _between(times: Array, axis: TimeAxis, ends: slice) -> Array:
    """Both ends are included, as in pandas."""
    if ends.step is not None and not (isinstance(ends.step, int) and ends.step > 0):
        raise InputError(f"The step of a slice of times counts times, so it cannot be {ends.step!r}.")
    start = axis.first if ends.start is None else axis.of_argument([ends.start])[0]
    stop = axis.last if ends.stop is None else axis.of_argument([ends.stop])[0]
    chosen = times[(times >= start) & (times <= stop)][:: ends.step]
    if not len(chosen):
        raise InputError(
            "None of the times lies in the range given as " + option("time") + f". They run from {axis.span}."
        )
    return chosen


def warn_of_times(axis: TimeAxis, times: Array, labels: pd.Index | None) -> None:
    """Warn of times that are missing, or farther outside the fitted span than it is long. `labels` name any rows."""
    missing = np.isnan(times)
    if labels is not None and missing.any() and is_new("no time"):
        warn(f"There is no {axis.column} in {name_rows(labels, missing)}. What depends on the time is left empty.")
    outside = np.maximum(axis.first - times, times - axis.last)
    far = outside > axis.last - axis.first
    if far.any() and is_new("far in time"):
        farthest = axis.labels([times[np.nanargmax(outside)]])[0]
        where = "" if labels is None else f" ({name_rows(labels, far)})"
        warn(
            f"Some times lie far outside the fitted span, {axis.span}: {axis.column} reaches {farthest}{where}. The "
            "data say little of them but what persists, and any term of time in the formula is extrapolated. Check "
            "their unit and year."
        )
