"""The time of a fit: its column, its kind and its span."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cfgeo._formula import columns
from cfgeo._time import digits
from cfgeo._time.calendar import Numbers
from cfgeo._time.kinds import Dates, Kind, Periods, PlainNumbers, kind_of
from cfgeo._time.place import Place
from cfgeo._time.reading import Reading, read_afresh, read_times
from cfgeo.errors import InputError, either, option

_Table = TypeVar("_Table", bound=pd.DataFrame)


@dataclass(frozen=True)
class TimeAxis:
    """Turns the user's times into the floats of the statistics, and back.

    >>> axis, table = TimeAxis.learn(pd.DataFrame({"day": ["31/01/2020", "01/02/2020"]}), "day")
    >>> axis.of_rows(table), axis.unit, axis.labels([18293.5])
    (array([18292., 18293.]), 'days', ['2020-02-01T12:00:00'])
    """

    column: str
    kind: Kind
    first: float = np.nan  # the span of the fitted rows, as floats
    last: float = np.nan
    day_first: bool | None = None  # how the fitted rows were written; see `Reading`
    layout: str | None = None

    @classmethod
    def learn(cls, table: _Table, column: str) -> tuple[Self, _Table]:
        """The axis of a column, as yet without a span, and the table as `typed` gives it."""
        if not isinstance(column, str):
            raise InputError(option("time") + f" must be the name of a column, not a {type(column).__name__}.")
        columns.require(table, [column], "It is to hold the times.")
        reading = read_afresh(table[column])
        axis = cls(column, kind_of(reading.times), day_first=reading.day_first, layout=reading.layout)
        return axis, axis._with_times(table, reading.times)

    @classmethod
    def of_column(cls, table: pd.DataFrame, column: str) -> Self:
        """For a column that already holds numbers, dates or periods."""
        return cls(column, kind_of(read_times(table[column]).times))

    def spanning(self, floats: Numbers) -> Self:
        """The same axis, for a fit to rows at these times."""
        return replace(self, first=float(floats.min()), last=float(floats.max()))

    @property
    def unit(self) -> str:
        """What the floats count, in the plural."""
        return self.kind.unit or f"units of {self.column}"

    @property
    def span(self) -> str:
        """In words."""
        return " to ".join(self.labels([self.first, self.last]))

    def describe(self, count: int) -> str:
        """The column and the span, for a fit to that many distinct times."""
        return f"{self.column}: {count:,} times, from {self.span}"

    def values(self, floats: ArrayLike) -> pd.Index:
        """Times of the user's own kind, named after the column."""
        return self.kind.values(np.asarray(floats, float)).rename(self.column)

    def labels(self, floats: ArrayLike) -> list[str]:
        """Text that `of_argument` reads as the same times."""
        return self.kind.labels(np.asarray(floats, float))

    def of_rows(self, table: pd.DataFrame) -> Numbers:
        """Each row's time as a float, or NaN if it has none. Times of another kind are refused."""
        return self.kind.floats(self._read(self._column_of(table)))

    def of_argument(self, times: Any) -> Numbers:
        """One time or a list of them, as floats in the order given."""
        given = pd.Series(list(times) if pd.api.types.is_list_like(times) else [times])
        floats = self.kind.floats(self._read(given))
        if not len(floats) or np.isnan(floats).any():
            example = option("time", self.example())
            raise InputError(option("time") + " is empty, or holds a missing value. Give times, as in " + example + ".")
        return floats

    def example(self) -> Any:
        """The last fitted time, as a user would type it."""
        return self.values([self.last]).item() if self.kind == PlainNumbers() else self.labels([self.last])[0]

    def typed(self, table: _Table) -> _Table:
        """The table with its times as numbers, dates or periods, which cost nothing to read again."""
        return self._with_times(table, self._read(self._column_of(table)))

    def at(self, table: _Table, time: float) -> _Table:
        """The table with every row at one time."""
        return with_column(table, self.column, self.values([time]).repeat(len(table)))

    def to_state(self) -> dict[str, Any]:
        """The kind and the span are not stored, since the fitted rows give them."""
        return {"column": self.column, "day_first": self.day_first, "layout": self.layout}

    @classmethod
    def from_state(cls, state: dict[str, Any], rows: pd.DataFrame) -> Self:
        """Raises `ValueError` for a state that `to_state` could not have written."""
        times = read_times(rows[state["column"]]).times
        if times.hasnans or state["layout"] not in (None, *digits.READERS):
            raise ValueError("the times of the training rows are malformed")
        axis = cls(str(state["column"]), kind_of(times), day_first=state["day_first"], layout=state["layout"])
        return axis.spanning(axis.kind.floats(times))

    def _column_of(self, table: pd.DataFrame) -> pd.Series:
        columns.require(table, [self.column], "The model was fitted in time, so each row needs one.")
        return table[self.column]

    def _with_times(self, table: _Table, times: pd.Index) -> _Table:
        is_plain = self.kind == PlainNumbers() and columns.holds_numbers(table[self.column])
        return table if is_plain else with_column(table, self.column, times)

    def _read(self, column: pd.Series) -> pd.Index:
        reading = read_times(column, self.day_first)
        known = np.asarray(reading.times.notna())
        if not known.any():
            return self.kind.values(np.full(len(column), np.nan))
        place = Place(column)
        times = self._as_fitted(reading, place)
        if kind_of(times).description != self.kind.description:
            found = kind_of(times).description
            zones = either(" pandas adds a zone with tz_localize, and drops one with tz_localize(None).", "")
            raise InputError(
                place.holds(known) + f": {found}. The model was fitted to {self.kind.description}, from {self.span}. "
                "Give times of that kind." + (zones if isinstance(self.kind, Dates) and "dates" in found else "")
            )
        return times

    def _as_fitted(self, reading: Reading, place: Place) -> pd.Index:
        """Text has no kind of its own: it is read as the fit's wherever it can mean only one thing."""
        times = reading.times
        if self.layout is not None and kind_of(times) == PlainNumbers():
            times = digits.READERS[self.layout](times.to_numpy(float))
            if (wrong := np.asarray(times.isna() & reading.times.notna())).any():
                raise InputError(place.holds(wrong) + f", which is no date as {self.layout}, unlike the fitted times.")
        if self.kind.unit == "years" and isinstance(self.kind, Periods) and kind_of(times) == PlainNumbers():
            years = times.to_numpy(float)
            if not np.nan_to_num(years % 1).any():
                return self.kind.values(years - 1970)
        if isinstance(self.kind, Periods) and reading.was_text and kind_of(times) == Dates():
            return times.to_period(self.kind.dtype.freq)
        if isinstance(self.kind, Dates) and reading.was_text and isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        if isinstance(self.kind, Dates) and self.kind.zone is not None and isinstance(times, pd.DatetimeIndex):
            if times.tz is not None:
                return times.tz_convert(self.kind.zone)
            if reading.was_text and place.is_argument:
                local = times.tz_localize(self.kind.zone, ambiguous="NaT", nonexistent="NaT")
                return times if local.hasnans else local
        return times


def with_column(table: _Table, name: str, values: Any) -> _Table:
    """A new table that shares the other columns."""
    table = table.copy(deep=False)
    table[name] = values.array if isinstance(values, pd.Index) else values
    return table
