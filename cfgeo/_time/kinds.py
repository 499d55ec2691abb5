"""The kinds of time. Each turns its own values into floats and back, and writes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._time.calendar import DAY, EPOCH, STAMP, Numbers

MILLISECONDS_PER_DAY = 86_400_000  # a float of days since 1970 is good to a microsecond or so, but not exactly
_UNITS = {"Y": "years", "A": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days", "B": "working days"}
_UNITS |= {"h": "hours", "H": "hours", "min": "minutes", "T": "minutes", "s": "seconds", "S": "seconds"}


@dataclass(frozen=True)
class PlainNumbers:
    """Years, week numbers and the like, in the user's own unit."""

    description = "numbers"
    unit = None

    def floats(self, times: pd.Index) -> Numbers:
        return np.asarray(times, dtype=float)

    def values(self, floats: Numbers) -> pd.Index:
        are_whole = bool((np.abs(floats) < 2**53).all()) and not (floats % 1).any()
        return pd.Index(floats.astype(np.int64) if are_whole else floats)

    def labels(self, floats: Numbers) -> list[str]:
        return [f"{value:.15g}" for value in floats]


@dataclass(frozen=True)
class Dates:
    """Dates, with or without a time of day. They count in days from the start of 1970: in UTC, if they have a zone."""

    zone: Any = None
    unit = "days"

    @property
    def description(self) -> str:
        return "dates without a time zone" if self.zone is None else "dates with a time zone"

    def floats(self, times: pd.Index) -> Numbers:
        stamps = times if self.zone is None else times.tz_convert(None)
        return np.asarray((stamps.to_numpy().astype(STAMP) - EPOCH) / DAY)

    def values(self, floats: Numbers) -> pd.Index:
        stamps = pd.DatetimeIndex(EPOCH + np.rint(floats * MILLISECONDS_PER_DAY).astype("timedelta64[ms]"))
        return stamps if self.zone is None else stamps.tz_localize("UTC").tz_convert(self.zone)

    def labels(self, floats: Numbers) -> list[str]:
        """In ISO 8601. A midnight without a zone is just its date."""
        return [stamp.isoformat().removesuffix("T00:00:00") for stamp in self.values(floats)]


@dataclass(frozen=True)
class Periods:
    """Months, weeks and the like. They count in periods from the one that holds the start of 1970."""

    dtype: pd.PeriodDtype

    @property
    def unit(self) -> str:
        code = self.dtype.freq.base.freqstr.partition("-")[0].removesuffix("E")
        return _UNITS.get(code, "periods")

    @property
    def description(self) -> str:
        return f"{self.unit}, as {self.dtype}"

    def floats(self, times: pd.Index) -> Numbers:
        return np.where(times.isna(), np.nan, times.asi8)

    def values(self, floats: Numbers) -> pd.Index:
        ordinals = np.where(np.isnan(floats), pd.NaT.value, np.rint(np.nan_to_num(floats)).astype(np.int64))
        return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals, dtype=self.dtype))

    def labels(self, floats: Numbers) -> list[str]:
        periods = self.values(floats)
        if self.dtype == pd.PeriodDtype("W-SUN"):
            return ["{}-W{:02}".format(*period.start_time.isocalendar()[:2]) for period in periods]
        return [str(period) for period in periods]


Kind = PlainNumbers | Dates | Periods


def kind_of(times: pd.Index) -> Kind:
    """Of the `times` of a `Reading`."""
    if isinstance(times, pd.PeriodIndex):
        return Periods(times.dtype)
    return Dates(times.tz) if isinstance(times, pd.DatetimeIndex) else PlainNumbers()


def holds_dates(dtype: Any) -> bool:
    """Whether a column of this dtype is sure to hold times: dates, or periods."""
    return pd.api.types.is_datetime64_any_dtype(dtype) or isinstance(dtype, pd.PeriodDtype)
