"""A column of times, whatever its dtype, as numbers, dates or periods."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cfgeo._formula.columns import holds_numbers
from cfgeo._time import digits
from cfgeo._time.place import Place
from cfgeo._time.text import Texts, read_text
from cfgeo.errors import InputError, either

_BLANK = ("", "na", "n/a", "nan", "nat", "null", "none", "<na>", "-")


@dataclass(frozen=True)
class Reading:
    """A time for each row: an index of numbers, a `DatetimeIndex` or a `PeriodIndex`, with NaN or NaT for none."""

    times: pd.Index
    was_text: bool = False
    day_first: bool | None = None  # of text that ends with the year
    layout: str | None = None  # of numbers that are really dates; a key of `digits.READERS`


def read_afresh(column: pd.Series) -> Reading:
    """With no fit to go by. Numbers such as 20200131 are read as dates."""
    reading = read_times(column)
    if not types.is_numeric_dtype(reading.times.dtype):
        return reading
    numbers = reading.times.to_numpy(float)
    layout = digits.find_layout(numbers, Place(column))
    return reading if layout is None else Reading(digits.READERS[layout](numbers), layout=layout)


def read_times(column: pd.Series, day_first: bool | None = None) -> Reading:
    """`day_first` settles text such as 01/02/2020, if the column itself does not."""
    place = Place(column)
    dtype = column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return Reading(pd.PeriodIndex(column))
    if isinstance(dtype, pd.DatetimeTZDtype) or (isinstance(dtype, np.dtype) and dtype.kind == "M"):
        return Reading(_in_a_named_zone(pd.DatetimeIndex(column)))
    if column.isna().all():
        return Reading(pd.Index(np.full(len(column), np.nan)))
    if holds_numbers(column) and types.infer_dtype(column, skipna=True) != "boolean":
        return Reading(_finite(column.to_numpy(dtype=float, na_value=np.nan), place))
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise _no_time(place) from None
    reading = _read_distinct(list(distinct), codes, place, day_first)
    times = reading.times
    return replace(reading, times=pd.Index(times.array.take(codes, allow_fill=True), dtype=times.dtype))


def _read_distinct(distinct: list[Any], codes: Any, place: Place, day_first: bool | None) -> Reading:
    """Values that are Python objects, text or categories."""
    if all(isinstance(value, pd.Period | datetime.datetime) for value in distinct):
        alike = pd.Series(distinct)
        if alike.dtype != object:
            return read_times(alike)
    readable = (str, datetime.date, np.datetime64, pd.Period, int, float, np.integer, np.floating)
    if not all(isinstance(value, readable) and not isinstance(value, bool) for value in distinct):
        raise _no_time(place)
    texts = pd.Series([str(value).strip() for value in distinct], dtype=object)
    filled = ~texts.str.lower().isin(_BLANK).to_numpy()
    positions = np.where(filled, np.cumsum(filled) - 1, -1)
    numbers = pd.to_numeric(texts[filled][:1], errors="coerce")  # the first tells, at no cost, that dates are not
    if numbers.notna().all() and pd.to_numeric(texts[filled], errors="coerce").notna().all():
        values = pd.to_numeric(texts.where(filled)).to_numpy(float)
        _finite(np.append(values, np.nan)[codes], place)
        return Reading(pd.Index(values))
    times, order = read_text(Texts(texts[filled].tolist(), np.append(positions, -1)[codes], place), day_first)
    was_text = all(isinstance(value, str) for value in distinct)
    return Reading(times.take(positions, fill_value=pd.NaT), was_text, order)


def _finite(values: Any, place: Place) -> pd.Index:
    if np.isinf(values).any():
        raise InputError(place.holds(np.isinf(values)) + ", which is not a time. Correct it, or leave it empty.")
    return pd.Index(values)


def _in_a_named_zone(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A model file keeps a zone by its name, so one without a name gives way to UTC."""
    try:
        return times if times.tz is None else times.tz_convert(str(times.tz))
    except (KeyError, ValueError):
        return times.tz_convert("UTC")


def _no_time(place: Place) -> InputError:
    cure = either(" For durations, divide by pandas.Timedelta('1D').", "")
    kinds = "Times are numbers, dates, periods, or text such as 2020-01-31."
    return InputError(place.holds(place.values.notna().to_numpy()) + f", which is not a time. {kinds}" + cure)
