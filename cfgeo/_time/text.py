"""Dates and periods from text. What can be read in two ways is refused."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._formula.notices import warn_once
from cfgeo._time import calendar
from cfgeo._time.calendar import DAY, Numbers, Stamps
from cfgeo._time.place import Place
from cfgeo._time.spellings import Parts, take_apart
from cfgeo.errors import InputError, either

Flags = NDArray[np.bool_]

AS_ISO = "Write dates as year-month-day, as in 2020-01-31"

_LAST_SHORT_YEAR = 68  # as in POSIX, 68 is 2068 and 69 is 1969
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MICROSECOND = np.timedelta64(1, "us")


@dataclass(frozen=True)
class Texts:
    """The distinct texts of a column. `codes` gives each row's, or -1 for none."""

    distinct: list[str]
    codes: NDArray[np.intp]
    place: Place

    def rows(self, chosen: Flags) -> Flags:
        return np.append(chosen, False)[self.codes]

    def holds(self, chosen: Flags) -> str:
        return self.place.holds(self.rows(chosen))

    def example(self, chosen: Flags) -> str:
        return self.place.example(self.rows(chosen))


def read_text(texts: Texts, day_first: bool | None) -> tuple[pd.Index, bool | None]:
    """The time of each distinct text, and whether days come before months, if the year is last.

    `day_first` is the order that the fitted rows had, for texts that do not show their own.
    """
    forms, parts = take_apart(texts.distinct)
    unread = ~np.any([np.zeros(len(texts.distinct), bool), *forms.values()], axis=0)
    if unread.any():
        cure = f"{AS_ISO}, months as 2020-01 and weeks as 2020-W05."
        raise InputError(texts.holds(unread) + f", which is not a time that cfgeo can read. {cure}")
    (form, chosen), *others = forms.items()
    if others:
        raise InputError(
            texts.holds(chosen) + f" but {texts.example(others[0][1])}. Write all times in one way. If a spreadsheet "
            "made dates of only some, it may have swapped their days and months: go back to the original."
        )
    year = np.where(np.isnan(parts["year"]), _with_century(parts["short_year"]), parts["year"])
    order = _day_comes_first(texts, parts, day_first) if form == "either order" else None
    if form == "either order":
        parts["day"], parts["month"] = (parts["first"], parts["next"]) if order else (parts["next"], parts["first"])
    match form:
        case "month":
            times = calendar.periods(calendar.dates(year, parts["month"], 1), "M")
        case "quarter":
            times = calendar.periods(calendar.dates(year, 3 * parts["quarter"], 1), "Q")
        case "week":
            times = calendar.periods(calendar.mondays(year, parts["week"]), calendar.WEEKS)
        case "two days":
            times = _weeks(texts, parts)
        case _:
            times = _on_the_clock(texts, calendar.dates(year, parts["month"], parts["day"]), parts)
    if times.hasnans:
        raise InputError(texts.holds(times.isna()) + ", which is not in the calendar. Correct it, or leave it empty.")
    if (short := ~np.isnan(parts["short_year"])).any():
        taken = f"{times[short][0]:%Y-%m-%d}"
        warn_once(texts.holds(short) + f", whose year has two digits, and is read as {taken}. {AS_ISO}.", "short year")
    return times, order


def _with_century(year: Numbers) -> Numbers:
    return year + np.where(year <= _LAST_SHORT_YEAR, 2000, 1900)


def _day_comes_first(texts: Texts, parts: Parts, as_fitted: bool | None) -> bool | None:
    """None if it makes no difference, and nothing shows it."""
    day_first = parts["first"] > 12
    month_first = (parts["next"] > 12) & ~day_first
    if day_first.any() and month_first.any():
        raise InputError(
            texts.holds(day_first) + f", with the day first, but {texts.example(month_first)}, with the month first. "
            f"{AS_ISO}."
        )
    if day_first.any() or month_first.any():
        return bool(day_first.any())
    doubtful = parts["first"] != parts["next"]
    if not doubtful.any():
        return as_fitted
    problem = texts.holds(doubtful) + ", which is ambiguous: no value shows whether the day or the month comes first."
    if as_fitted is None or texts.place.is_argument:
        convert = either(", or convert them with pandas.to_datetime(..., dayfirst=True) or dayfirst=False", "")
        raise InputError(problem + f" {AS_ISO}" + convert + ".")
    warn_once(problem + f" The {'day' if as_fitted else 'month'} is taken to, as in the fitted rows.", "day or month")
    return as_fitted


def _on_the_clock(texts: Texts, days: Stamps, parts: Parts) -> pd.DatetimeIndex:
    """Add the time of day. Offsets from UTC that differ, as between summer and winter, give times in UTC."""
    hour = np.where(np.isnan(parts["half"]), parts["hour"], parts["hour"] % 12 + parts["half"])
    seconds = np.nan_to_num(3600 * hour + 60 * parts["minute"]) + np.nan_to_num(parts["second"])
    offset = np.nan_to_num(parts["sign"] * (3600 * parts["zone_hour"] + 60 * np.nan_to_num(parts["zone_minute"])))
    stamps = pd.DatetimeIndex(days + np.rint(1e6 * (seconds - offset)).astype(np.int64) * _MICROSECOND)
    zoned = parts["zone"] == 1
    if not zoned.any():
        return stamps
    if not zoned.all():
        raise InputError(
            texts.holds(zoned) + f", with a time zone, but {texts.example(~zoned)}, without one. Give all of them a "
            "zone, or none."
        )
    shared = 0.0 if np.ptp(offset) else offset[0]
    return stamps.tz_localize("UTC").tz_convert(datetime.timezone(datetime.timedelta(seconds=shared)))


def _weeks(texts: Texts, parts: Parts) -> pd.PeriodIndex:
    """pandas writes a week as its first and last days."""
    starts = calendar.dates(parts["year"], parts["month"], parts["day"])
    ends = calendar.dates(parts["end_year"], parts["end_month"], parts["end_day"])
    weekdays = pd.DatetimeIndex(ends).day_of_week
    if (other := (ends - starts != 6 * DAY) | (weekdays != weekdays[0])).any():
        raise InputError(texts.holds(other) + ", which is not one of a series of weeks. Give one date for each row.")
    return calendar.periods(starts, f"W-{_WEEKDAYS[int(weekdays[0])]}")
