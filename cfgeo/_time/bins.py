"""Sort the times of events into periods, with none left out between the first and the last."""

import re
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._time.axis import TimeAxis
from cfgeo._time.calendar import Numbers
from cfgeo._time.kinds import MILLISECONDS_PER_DAY, Dates, Periods
from cfgeo._time.reading import read_times
from cfgeo.errors import InputError, option, warn

MAX_PERIODS = 1_000_000  # more is a period in the wrong unit, or a stray date

_CODES = {"hour": "h", "day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_CODES |= {"H": "h", "d": "D", "w": "W", "MS": "M", "ME": "M", "QS": "Q", "QE": "Q", "YS": "Y", "YE": "Y", "A": "Y"}
_PERIOD = re.compile(r"([1-9]\d{0,5})? ?([A-Za-z]+(?:-[A-Z]{3})?)")
_WITHIN_A_DAY = ("h", "min")
_DIGITS = 9  # decimals of a period that count: 0.3 / 0.1 must not fall into the period before
_MILLISECOND = pd.Timedelta(1, "ms")
_UNLIKELY = 1e-4  # the chance that events miss one end of a period that was watched throughout


@dataclass(frozen=True)
class Bins:
    """Periods, and the one that each event is in."""

    starts: pd.Index  # of the kind of the events' times, and named after their column
    durations: Numbers  # of the part that lies in the span; in days, unless the times are numbers
    of_event: NDArray[np.int64]  # -1 if it is in none
    left_out: dict[str, NDArray[np.bool_]]  # those events, by reason


class _Ruler(Protocol):
    """Numbered periods along a line of floats."""

    def number(self, floats: Numbers) -> Numbers: ...

    def start(self, numbers: Numbers) -> Numbers: ...


@dataclass(frozen=True)
class _Even:
    width: float

    def number(self, floats: Numbers) -> Numbers:
        return np.floor(np.round(floats / self.width, _DIGITS))

    def start(self, numbers: Numbers) -> Numbers:
        return np.round(numbers * self.width, _DIGITS + max(0, -int(np.log10(self.width))))  # three tenths are 0.3


@dataclass(frozen=True)
class _Clock:
    """Hours or minutes. They are counted in whole milliseconds, which floats hold exactly."""

    width: int
    origin: int

    def number(self, floats: Numbers) -> Numbers:
        return (np.rint(floats * MILLISECONDS_PER_DAY) - self.origin) // self.width

    def start(self, numbers: Numbers) -> Numbers:
        return (self.origin + numbers * self.width) / MILLISECONDS_PER_DAY


@dataclass(frozen=True)
class _Calendar:
    """Days begin at midnight in the dates' own zone."""

    dates: Dates
    periods: Periods

    def number(self, floats: Numbers) -> Numbers:
        return self.periods.floats(self.dates.values(floats).tz_localize(None).to_period(self.periods.dtype.freq))

    def start(self, numbers: Numbers) -> Numbers:
        starts = self.periods.values(numbers).start_time
        summer = np.ones(len(numbers), bool)  # the first of two midnights, if the clocks go back
        return self.dates.floats(starts.tz_localize(self.dates.zone, summer, "shift_forward"))


@dataclass(frozen=True)
class _Coarser:
    """Longer periods that hold the events' own, as quarters hold months."""

    own: Periods
    longer: Periods

    def number(self, floats: Numbers) -> Numbers:
        return self.longer.floats(self.own.values(floats).asfreq(self.longer.dtype.freq, "start"))

    def start(self, numbers: Numbers) -> Numbers:
        return self.own.floats(self.longer.values(numbers).asfreq(self.own.dtype.freq, "start"))


def bin_events(events: pd.DataFrame, time: str, period: Any, span: Any) -> Bins:
    """See `cfgeo.count_events`."""
    axis, table = TimeAxis.learn(events, time)
    floats = axis.of_rows(table)
    missing = np.isnan(floats)
    if missing.all():
        raise InputError(f"No event has a {time}.")
    axis = axis.spanning(floats[~missing])
    ruler, multiple = _ruler(axis, floats[~missing], period)
    begin, end = (axis.first, np.inf) if span is None else _span(axis, span, floats[~missing])
    inside = (floats >= begin) & (floats < end)
    if not inside.any():
        raise InputError("No event lies within " + option("span") + f". They run from {axis.span}.")

    first, last = ruler.number(np.array([begin, axis.last if span is None else end]))
    last -= ruler.start(np.array([last]))[0] >= end
    count = (last - first) // multiple + 1
    if count > MAX_PERIODS:
        raise InputError(
            f"That makes {count:,.0f} periods from {axis.span}; the limit is {MAX_PERIODS:,}. Give a longer "
            + option("period")
            + ", or look for a stray time."
        )
    edges = ruler.start(first + multiple * np.arange(count + 1))
    of_event = np.full(len(floats), -1)
    of_event[inside] = (ruler.number(floats[inside]) - first) // multiple
    if span is None:
        _warn_of_part_periods(axis, floats[inside], of_event[inside], edges)
    watched = edges if span is None else np.clip(edges, begin, end)
    left_out = {f"without a {time}": missing, "outside the span": ~inside & ~missing}
    return Bins(axis.values(edges[:-1]), _durations(axis, watched), of_event, left_out)


def _ruler(axis: TimeAxis, floats: Numbers, period: Any) -> tuple[_Ruler, int]:
    """The ruler, and how many of its periods make one."""
    if isinstance(axis.kind, Dates):
        return _calendar(axis.kind, period, floats[0])
    if isinstance(axis.kind, Periods) and isinstance(period, str) and np.isnan(_number(period)):
        ruler, multiple = _calendar(Dates(), period, 0.0)
        own = axis.values(np.unique(floats))
        starts, ends = (ruler.number(Dates().floats(end.floor("s"))) for end in (own.start_time, own.end_time))
        if not (isinstance(ruler, _Calendar) and np.array_equal(starts, ends)):
            raise InputError(f"Column {axis.column!r} holds {axis.unit}, which do not fit into periods of {period}.")
        return _Coarser(axis.kind, ruler.periods), multiple
    is_whole = not (floats % 1).any()
    if period is None and is_whole:
        return _Even(1.0), 1
    width = _number(period)
    if not 0 < width < np.inf or (is_whole and width % 1):
        raise InputError(
            f"Column {axis.column!r} holds {axis.kind.description}, so " + option("period") + " must be a positive "
            f"{'whole ' * is_whole}number in that unit, not {period!r}."
        )
    return (_Even(1.0), int(width)) if is_whole else (_Even(width), 1)


def _number(period: Any) -> float:
    """NaN unless it is a number, or one as the shell passes it."""
    return float(pd.to_numeric(period, errors="coerce")) if isinstance(period, str | Real) else np.nan


def _calendar(dates: Dates, period: Any, some_time: float) -> tuple[_Ruler, int]:
    match = _PERIOD.fullmatch(period) if isinstance(period, str) else None
    multiple, code = (int(match[1] or 1), _CODES.get(match[2].removesuffix("s"), match[2])) if match else (1, "")
    if code in _WITHIN_A_DAY:  # hours are counted as they pass, also when the clocks change
        midnight = dates.floats(dates.values(np.array([some_time])).normalize())[0]
        return _Clock(pd.Timedelta(1, code) // _MILLISECOND, round(midnight * MILLISECONDS_PER_DAY)), multiple
    with suppress(TypeError, ValueError):
        if code.partition("-")[0] in ("D", "W", "M", "Q", "Y"):
            return _Calendar(dates, Periods(pd.PeriodDtype(code))), multiple
    raise InputError(
        "The events have dates, so " + option("period") + " must be D for days, W for weeks from Monday, M, Q, Y, h, "
        f"or a multiple such as 2W; not {period!r}."
    )


def _span(axis: TimeAxis, span: Any, floats: Numbers) -> tuple[float, float]:
    """Where it begins and ends. A last day, month or whole number is included in full."""
    if not pd.api.types.is_list_like(span) or len(span := list(span)) != 2:
        raise InputError(option("span") + " must be the first and the last time at which events were recorded.")
    begin, end = (float(axis.of_argument([value])[0]) for value in span)
    if end < begin:
        raise InputError(option("span") + " ends before it begins.")
    if not isinstance(axis.kind, Dates):
        return begin, end if (floats % 1).any() else np.floor(end) + 1
    as_given = read_times(pd.Series(span[1:])).times
    last = axis.values([end])
    if isinstance(as_given, pd.PeriodIndex):
        return begin, float(axis.of_argument((as_given + 1).start_time.astype(str))[0])
    return begin, float(axis.kind.floats(last + pd.DateOffset(days=1))[0]) if last == last.normalize() else end


def _durations(axis: TimeAxis, edges: Numbers) -> Numbers:
    if isinstance(axis.kind, Periods):
        edges = Dates().floats(axis.values(edges).start_time)
    return np.round(np.diff(edges), _DIGITS)


def _warn_of_part_periods(axis: TimeAxis, floats: Numbers, of_event: NDArray[np.int64], edges: Numbers) -> None:
    """Records that start or stop within a period give it too low a count, which would pass for a trend.

    The n events of a period fall into a share p of it with the chance p^n. The share is of the part in which any period
    has events, so that weekends, or events that are all dated to the 1st, do not count as a gap.
    """
    position = (floats - edges[of_event]) / np.diff(edges)[of_event]
    step = np.diff(np.unique(floats)).min(initial=np.inf) / np.diff(edges).min()  # a date stands for its whole day
    if step >= 1:
        return
    for name, number, reach in (("first", 0, 1 - position), ("last", len(edges) - 2, position + step)):
        own = reach[of_event == number]
        share = min(own.max() + step / 2, reach.max()) / reach.max()  # half a step, since months differ in length
        if share ** len(own) < _UNLIKELY:
            warn(
                f"The events run from {axis.span}, which covers only part of the {name} period, so its counts are too "
                "low. Give the first and last times of recording as " + option("span") + ", and allow for them with "
                "offset(log(duration))."
            )
