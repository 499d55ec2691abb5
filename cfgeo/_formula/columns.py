"""Read a table's columns as numbers or as categories, whatever their dtype."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from cfgeo._formula.collation import alphabetical
from cfgeo._formula.functions import Array
from cfgeo.errors import LONG_LIST, InputError, either, some

Level = str | int | float | bool

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_LOOKS_NUMERIC = re.compile(r"[\s<>$€£¥+−-]*[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*%?\s*")
CONVERT_OR_WRITE = either("Convert it with pandas.to_numeric, or write", "Write")
_SAMPLE = 200  # levels; enough to tell what most of them look like
_LONGEST_NUMBER = 40  # characters; bounds the pattern's work on long text


def require(table: pd.DataFrame, names: Iterable[str], cure: str = "") -> None:
    """Check that each name is exactly one column, and suggest the nearest name where it is none."""
    columns = list(table.columns)
    for name in names:
        if columns.count(name) > 1:
            raise InputError(f"The data have {columns.count(name)} columns named {name!r}. Rename all but one.")
        if name not in columns:
            problem = f"The data have no column {name!r}. {_suggestion(name, columns)}"
            raise InputError(problem + " " + cure if cure else problem)


def _suggestion(name: str, columns: list[Any]) -> str:
    def fold(text: Any) -> str:
        return unicodedata.normalize("NFKC", str(text)).casefold().strip()

    if " " in name and all(word in columns for word in name.split()):
        return "Is a '+' missing?"
    folded = {fold(column): column for column in columns}
    if close := difflib.get_close_matches(fold(name), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The columns are: {some(columns, LONG_LIST)}."


def lookalike(table: pd.DataFrame, name: str) -> Any:
    """A column whose name differs from `name` in nothing but case, spaces and underscores; None if there is none."""

    def bare(text: Any) -> str:
        return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", str(text)).casefold())

    return next((column for column in table.columns if bare(column) == bare(name)), None)


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return types.infer_dtype(column, skipna=True) in _NUMBER_KINDS or bool(column.isna().all())
    return types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype)


def numbers(column: pd.Series, from_text: bool = False) -> Array:
    """The column as floats, with NaN where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_numbers(column) or column.isna().all():
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    check_plain(column)
    converted = pd.to_numeric(column, errors="coerce")
    words = column[converted.isna() & column.notna()].unique()
    if len(words):
        raise InputError(
            f"Column {column.name!r} must hold numbers, but it has text: {some([repr(word) for word in words[:6]])}. "
            "Correct those values, or set them to missing"
            + either(", and convert the column with pandas.to_numeric.", " by emptying their cells.")
        )
    if not from_text:
        raise InputError(
            f"Column {column.name!r} holds numbers stored as text. "
            + CONVERT_OR_WRITE
            + f" as.numeric({column.name}) in the formula."
        )
    return converted.to_numpy(dtype=np.float64, na_value=np.nan)


def check_plain(column: pd.Series) -> None:
    """Refuse dates, geometries and the like, which are neither numbers nor text."""
    kind = column.dtype.name if column.dtype.name == "geometry" else types.infer_dtype(column, skipna=True)
    if kind not in ("string", "categorical", "mixed", "mixed-integer", *_NUMBER_KINDS):
        raise InputError(
            f"Column {column.name!r} holds {kind} values, which are neither numbers nor text. Make a numeric column "
            "from it first (for dates, the days since a start)."
        )


def categories(values: pd.Series | Array) -> tuple[NDArray[np.intp], list[Level]]:
    """A code per row (-1 where missing) and the levels that occur, by value or code point."""
    try:
        codes, found = pd.factorize(values, sort=True)
    except TypeError:
        name = getattr(values, "name", "")
        raise InputError(f"Column {name!r} holds values that cannot be categories. Convert it to text.") from None
    return codes, [_level(value) for value in found.tolist()]


def levels(values: pd.Series | Array, follows_r: bool) -> list[Level]:
    """The levels that occur: numbers by value, a `category` in its own order, and text in alphabetical order."""
    found = categories(values)[1]
    if not follows_r or isinstance(values.dtype, pd.CategoricalDtype):
        return found
    words = sorted((level for level in found if isinstance(level, str)), key=alphabetical)
    return [*(level for level in found if not isinstance(level, str)), *words]


def _level(value: Any) -> Level:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, Level) else str(value)


def key(level: Any) -> str:
    """What a level is matched by: the code 2, the raster value 2.0 and the text "2" are one category."""
    return str(int(level) if isinstance(level, bool) else _level(level))


def look_numeric(levels: list[Level]) -> bool:
    """Whether most of the levels are numbers in some notation."""
    sample = levels[:: len(levels) // _SAMPLE + 1]
    return 2 * sum(_LOOKS_NUMERIC.fullmatch(str(level)[:_LONGEST_NUMBER]) is not None for level in sample) > len(sample)
