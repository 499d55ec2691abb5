"""The one idea of a gap in a raster, and the values that look like a gap but are not declared as one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cfgeo._formula.missing_codes import is_code
from cfgeo._geo.coordinates import Array

_BEYOND_MEASURE = 1e30  # no quantity is this large; the ends of the float types and NetCDF's default fill are larger
_SAME_FLOAT = 4 * float(np.finfo(np.float32).eps)  # relative; as in GDAL, for a nodata value that was once a float32

_SHORTEST = 99  # in a block of pixels, lesser codes such as -1 and 9 are too often true extremes
_APART = 0.75  # a fill stands apart: every other value is nearer to 0 than this share of it
_UNMISTAKABLE = (-999, 9999)  # a fill at or beyond these is reported even with no other values to compare it with
_FEWEST = 4  # pixels; a lesser code that occurs less often may just be the largest measurement


def with_gaps(raw: NDArray[Any], nodata: Sequence[float], hidden: NDArray[np.bool_] | None = None) -> Array:
    """A copy in float64, with NaN for nodata, infinities, the ends of the float types, and the `hidden` pixels."""
    is_float = raw.dtype.kind == "f"
    gap = np.zeros(raw.shape, bool) if hidden is None else hidden.copy()
    values = raw.astype(np.float64, order="C")
    if is_float and not (np.fmin.reduce(raw, None) > -_BEYOND_MEASURE < -np.fmax.reduce(raw, None)):
        gap |= np.abs(values) >= _BEYOND_MEASURE
    for value in nodata:
        if abs(value) < _BEYOND_MEASURE:
            slack = _SAME_FLOAT * abs(value)
            gap |= (raw >= value - slack) & (raw <= value + slack) if is_float else values == value
    np.copyto(values, np.nan, where=gap)
    return values


def undeclared_fills(values: Array, categorical: bool) -> list[float]:
    """The customary codes for "no data" at either end of a block's values that stand apart from the others.

    This is stricter than the test of a table's column, since it is put to thousands of blocks.
    """
    ends = (np.fmin.reduce(values, None), np.fmax.reduce(values, None))
    if not any(map(_is_fill, ends)):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    first = next((i for i in range(len(distinct)) if not _is_fill(distinct[i])), len(distinct))
    last = next((i for i in reversed(range(first, len(distinct))) if not _is_fill(distinct[i])), first)
    others = distinct[first : last + 1]
    fills = []
    for i in (*range(first), *range(last + 1, len(distinct))):
        code = distinct[i]
        is_unmistakable = not _UNMISTAKABLE[0] < code < _UNMISTAKABLE[1]
        is_common = code < 0 or counts[i] >= _FEWEST
        is_plausible = is_common and not categorical and others.any()  # 0 and 255 alone are no and yes
        if (is_unmistakable or is_plausible) and not (others / code > _APART).any():
            fills.append(float(code))
    return fills


def _is_fill(value: float) -> bool:
    return abs(value) >= _SHORTEST and is_code(value)
