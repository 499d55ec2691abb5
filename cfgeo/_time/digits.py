"""Numbers that are really dates, such as 20200131 and 202001. As numbers, they would jump at each month or new year."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from cfgeo._time import calendar
from cfgeo._time.calendar import Numbers, Stamps
from cfgeo._time.place import Place
from cfgeo._time.text import AS_ISO
from cfgeo.errors import InputError, warn

_YEARS = (1800, 2100)  # digits outside these are taken for no year
_LARGEST = 1e14  # a date and a time to the second have 14 digits
_IF_PLAIN = "If they are plain numbers, subtract the smallest from all of them."


def _split(values: Numbers, *widths: int) -> list[Numbers]:
    """The leading digits, and then groups of these widths."""
    groups = []
    for width in reversed(widths):
        values, group = np.divmod(values, 10**width)
        groups.append(group)
    return [values, *reversed(groups)]


def _year(year: Numbers) -> Numbers:
    return np.where((year >= _YEARS[0]) & (year <= _YEARS[1]), year, np.nan)


def _days(values: Numbers) -> pd.Index:
    year, month, day = _split(values, 2, 2)
    return pd.DatetimeIndex(calendar.dates(_year(year), month, day))


def _months(values: Numbers) -> pd.Index:
    year, month = _split(values, 2)
    return calendar.periods(calendar.dates(_year(year), month, 1), "M")


def _weeks(values: Numbers) -> pd.Index:
    year, week = _split(values, 2)
    return calendar.periods(calendar.mondays(_year(year), week), calendar.WEEKS)


READERS: dict[str, Callable[[Numbers], pd.Index]] = {"YYYYMMDD": _days, "YYYYMM": _months, "YYYYWW": _weeks}
"""The layouts that are read, in the order in which they are tried."""


def _exist(stamps: Stamps) -> bool:
    return not np.isnat(stamps).any()


def _has_short_year(values: Numbers) -> bool:
    year, month, day = _split(values, 2, 2)
    return bool(values.min() >= 1e5 and values.max() < 1e6) and _exist(calendar.dates(2000 + year, month, day))


def _unread_layout(values: Numbers) -> str | None:
    """The name of any other layout that all of the values fit."""
    first, second, year = _split(values, 2, 4)
    if _exist(calendar.dates(_year(year), second, first)) or _exist(calendar.dates(_year(year), first, second)):
        return "a day, a month and a year"
    for digits, name in ((2, "hour"), (4, "minute"), (6, "second")):
        if not _days(values // 10**digits).hasnans:
            return f"a date and a time to the {name}"
    year, day = _split(values, 3)
    if ((day >= 1) & (day <= 366)).all() and _exist(calendar.dates(_year(year), 1, 1)):
        return "a year and a day of the year"
    if _has_short_year(values):
        return "a short year, a month and a day"
    year, part = _split(values, 2)
    if ((part >= 1) & (part <= 53)).all() and _exist(calendar.dates(_year(year), 1, 1)):
        return "a year and a week that ISO 8601 does not have"
    year, quarter = _split(values, 1)
    if ((quarter >= 1) & (quarter <= 4)).all() and np.ptp(_year(year)) > 0:
        return "a year and a quarter"
    return None


def find_layout(values: Numbers, place: Place) -> str | None:
    """The key of `READERS` that all of the values fit, with a warning; None for plain numbers."""
    known = ~np.isnan(values)
    distinct = np.unique(values[known])
    if not len(distinct) or np.median(distinct) < _YEARS[0] or np.abs(distinct).max() > _LARGEST:
        return None
    if (distinct % 1).any():
        _warn_if_year_dot_month(distinct, place.holds(known))
        return None
    for layout, read in READERS.items():
        if not read(distinct).hasnans and not (layout == "YYYYWW" and _has_short_year(distinct)):
            warn(place.holds(known) + f", and the like. Such numbers are read as dates, {layout}. {_IF_PLAIN}")
            return layout
    if name := _unread_layout(distinct):
        raise InputError(
            place.holds(known) + f", which looks like {name} run together. As numbers, such times are not evenly "
            f"spaced. {AS_ISO}. {_IF_PLAIN}"
        )
    _refuse_if_mostly_dates(values, place)
    return None


def _refuse_if_mostly_dates(values: Numbers, place: Place) -> None:
    """One slip or missing-value code must not turn dates into numbers. Under 4 % of all 8-digit numbers are dates."""
    known = ~np.isnan(values)
    for layout in ("YYYYMMDD", "YYYYMM"):
        wrong = READERS[layout](values).isna() & known
        if len(np.unique(values[wrong])) < len(np.unique(values[known & ~wrong])) / 2:
            raise InputError(
                place.holds(wrong) + f", which is no date, while most of its numbers are dates as {layout}. Correct "
                f"it, or leave it empty. {_IF_PLAIN}"
            )


def _warn_if_year_dot_month(distinct: Numbers, holds: str) -> None:
    year, month = _split(np.round(100 * distinct, 6), 2)
    if np.isin(month, np.arange(1, 13)).all() and np.ptp(_year(year)) > 0 and np.ptp(month) > 0:
        warn(holds + ", which looks like a year and a month, but is taken as a number. Write months as 2020-01.")
