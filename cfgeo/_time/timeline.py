"""Some times in order, such as those of a series of maps."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cfgeo._time import calendar
from cfgeo._time.axis import TimeAxis
from cfgeo._time.calendar import Numbers
from cfgeo._time.kinds import Dates, Periods, kind_of
from cfgeo._time.reading import read_times
from cfgeo.errors import InputError, option

_YEARS = (1000, 3000)  # plain numbers between these are taken for years, where a program needs dates


@dataclass(frozen=True, eq=False)
class Timeline:
    """`floats` rise strictly."""

    axis: TimeAxis
    floats: Numbers

    @classmethod
    def of_values(cls, values: Any) -> Self:
        """From a user's own list of times."""
        if not pd.api.types.is_list_like(values):
            raise InputError("times must be a list, with a time for each map.")
        times = read_times(pd.Series(values).rename(None)).times
        name = getattr(values, "name", None)
        axis = TimeAxis(name if isinstance(name, str) else "time", kind_of(times))
        floats = axis.kind.floats(times)
        if not len(floats) or times.hasnans or (np.diff(floats) <= 0).any():
            raise InputError("The times must rise from each to the next, with none missing.")
        return cls(axis.spanning(floats), floats)

    def __len__(self) -> int:
        return len(self.floats)

    @property
    def values(self) -> pd.Index:
        return self.axis.values(self.floats)

    @property
    def labels(self) -> list[str]:
        return self.axis.labels(self.floats)

    @property
    def titles(self) -> list[str]:
        """Labels that speak for themselves: "week 12", where the label is a bare 12."""
        return self.labels if self.has_dates else [f"{self.axis.column} {label}" for label in self.labels]

    def take(self, steps: Any) -> Self:
        return replace(self, floats=self.floats[steps])

    def steps_of(self, floats: Numbers) -> Any:
        """The positions of some of its own times."""
        steps = pd.Index(self.labels).get_indexer(self.axis.labels(floats))
        if (steps < 0).any():
            lacking = self.axis.labels(floats[steps < 0])[0]
            there = f"There are {len(self):,}, from {self.axis.spanning(self.floats).span}."
            raise InputError(option("time") + f" holds {lacking}, which is not among the times. {there}")
        return steps

    @property
    def has_dates(self) -> bool:
        """False for plain numbers that are not years."""
        return self.axis.kind.unit is not None or _YEARS[0] <= self.axis.first <= self.axis.last <= _YEARS[1]

    def edges(self) -> pd.DatetimeIndex:
        """The date at which each time begins, and at which the last ends, for programs that animate only dates.

        They are on the local clock, unless that runs backwards. Times without dates are shown a day apart.
        """
        kind = self.axis.kind
        if isinstance(kind, Periods):
            return kind.values(np.append(self.floats, self.floats[-1] + 1)).start_time
        if not isinstance(kind, Dates) and not self.has_dates:
            return pd.date_range("1970-01-01", periods=len(self) + 1)
        step = self.floats[-1] - self.floats[-2] if len(self) > 1 else 1.0
        if not isinstance(kind, Dates):
            year, share = np.divmod(np.append(self.floats, self.floats[-1] + min(step, 1.0)), 1)
            start, end = (Dates().floats(pd.DatetimeIndex(calendar.dates(y, 1, 1))) for y in (year, year + 1))
            return Dates().values(start + share * (end - start))
        local = self.values.tz_localize(None)
        if not (local.is_monotonic_increasing and local.is_unique):
            local = Dates().values(self.floats)
        months = np.diff(12 * local.year + local.month)
        if len(self) > 1 and (local.day == 1).all() and months[-1]:
            return local.append(local[-1:] + pd.DateOffset(months=int(months[-1])))
        return local.append(local[-1:] + (local[-1] - local[-2] if len(self) > 1 else pd.Timedelta("1D")))
