"""Find numbers, such as -9999, that stand for a missing value.

Any of them can also be a measurement, so a code is suspect only where it stands apart from the other values.
"""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from cfgeo._formula.functions import Array

# Nines, as in 999, -99.9 and 9999.99; the 97, 98, 777 and 8888 of questionnaires; and the -999.25 of well logs.
_REPEATED_DIGITS = re.compile(r"9+(\.9+)?|9+[678]|7{3,}|8{3,}|999\.25")
_INTEGER_LIMITS = frozenset({-128, 255, -32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1})
_HUGE = 9e18  # from here on lie the limits of int64 and float32, and netCDF's fill values 1e20 and 9.97e36
_FLOAT32_DIGITS = 7  # -999.9 is -999.90002 once it has been through a float32
_COMMON = (-1, 9)  # codes that are far more often ordinary values
_SHORT = (-90, 700)  # between these a code, such as -9, 99 or 255, is now and then a true extreme

# How far a code must lie from the other values, in multiples of their range.
_LONG_GAP = 0.5
_REPEATED_GAP = 1.0
_SHORT_GAP = 3.0

_REPEATS = 3  # rows; true extremes are seldom tied so often
_FINE_GRAIN = 5  # distinct values within a gap's width of it, which show that the gap is not the data's own step


def is_code(value: float) -> bool:
    """Whether files use this number for a missing value.

    >>> [is_code(value) for value in (-9999, 99.9, -3.4e38, 100)]
    [True, True, True, False]
    """
    if abs(value) >= _HUGE or value in _INTEGER_LIMITS or value in _COMMON:
        return True
    return _REPEATED_DIGITS.fullmatch(show(abs(value))) is not None


def show(value: float) -> str:
    """A number as it would have been typed."""
    whole = float(value).is_integer() and abs(value) < _HUGE
    return str(int(value)) if whole else f"{value:.{_FLOAT32_DIGITS}g}"


def suspect_codes(values: Array, expected: Collection[Any] = ()) -> list[float]:
    """The codes at either end of `values` that stand apart from the rest, except the `expected` ones."""
    finite = np.isfinite(values)
    values = values if finite.all() else values[finite]
    if not len(values) or not (is_code(values.min()) or is_code(values.max())):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    plain = (i for i in range(len(distinct)) if not is_code(distinct[i]))
    first = next(plain, None)
    if first is None:
        return []
    last = next(i for i in reversed(range(len(distinct))) if not is_code(distinct[i]))
    # From the inside out: a code that is close to the rest is a value, and widens the rest.
    while last + 1 < len(distinct) and not _stands_apart(distinct, counts, last + 1, slice(first, last + 1)):
        last += 1
    while first > 0 and not _stands_apart(distinct, counts, first - 1, slice(first, last + 1)):
        first -= 1
    return [float(code) for code in (*distinct[:first], *distinct[last + 1 :]) if code not in expected]


def is_far(code: float, rows: int, low: float, high: float) -> bool:
    """Whether a code in so many rows is too far from the values between `low` and `high` to be one of them."""
    gap = max(low - code, code - high)
    span = high - low
    if not _SHORT[0] < code < _SHORT[1]:
        return gap > _LONG_GAP * span or code < 0 <= low
    if span == 0:
        return False
    if code in _COMMON:
        return rows >= _REPEATS and gap > _SHORT_GAP * span
    return gap > (_REPEATED_GAP if rows >= _REPEATS else _SHORT_GAP) * span


def _stands_apart(distinct: Array, counts: Any, position: int, others: slice) -> bool:
    """Far from the rest, or piled up beyond a gap, as 99 is beside ages of 18 to 90."""
    code = distinct[position]
    rest = distinct[others]
    if is_far(code, counts[position], rest[0], rest[-1]):
        return True
    edge = rest[0] if code < rest[0] else rest[-1]
    nearby = np.count_nonzero(np.abs(rest - edge) < abs(code - edge))
    return bool(counts[position] >= _REPEATS and nearby >= _FINE_GRAIN)
