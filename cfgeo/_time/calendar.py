"""Dates and periods from their parts. Parts are floats, with NaN for none; what does not exist comes out as NaT."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
Stamps = NDArray[np.datetime64]

STAMP = "datetime64[us]"  # nanoseconds would reach only from 1677 to 2262
NOT_A_TIME = np.datetime64("NaT", "us")
EPOCH = np.datetime64("1970-01-01", "us")
DAY = np.timedelta64(1, "D")
WEEKS = "W-SUN"  # ISO 8601 weeks run from Monday to Sunday


def dates(year: Any, month: Any, day: Any) -> Stamps:
    """The midnight at the start of each day.

    >>> dates(2020, 2, np.array([29, 30])).astype("datetime64[D]").astype(str).tolist()
    ['2020-02-29', 'NaT']
    """
    valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    days = months + np.where(valid, day - 1, 0).astype(np.int64) * DAY
    return np.where(valid & (days.astype("datetime64[M]") == months), days.astype(STAMP), NOT_A_TIME)


def mondays(year: Numbers, week: Numbers) -> Stamps:
    """The start of each ISO week. Week 1 holds 4 January, and a week belongs to the year of its Thursday."""
    fourth = dates(year, 1, 4)
    weekday = np.nan_to_num(pd.DatetimeIndex(fourth).day_of_week.to_numpy(float))
    monday = fourth + (7 * (np.nan_to_num(week) - 1) - weekday).astype(np.int64) * DAY
    return np.where(pd.DatetimeIndex(monday + 3 * DAY).year == year, monday, NOT_A_TIME)


def periods(starts: Stamps, frequency: str) -> pd.PeriodIndex:
    return pd.DatetimeIndex(starts).to_period(frequency)
