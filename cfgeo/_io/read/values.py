"""Cells of text to typed columns, with either decimal mark and the usual thousands separators."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cfgeo._io.read.identifiers import EXACT_INTEGERS
from cfgeo._io.read.location import fold
from cfgeo.errors import InputError, name_file_rows, read_option, warn

TEXT = "string[pyarrow]"

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n")
_MISSING_NUMBER = (*_MISSING, "none", "n.a.", "-", "--", "–", "—", ".", "..", "...", "…", "?", "#div/0!", "#value!")
_PLAIN_CHARACTERS = str.maketrans("０１２３４５６７８９．，＋－−–％\xa0\u202f\u2009’", "0123456789.,+---%   '")
_MAX_CATEGORIES = 200  # text with more values is names or remarks, in which twins are no slip
_LONGEST = 40  # characters of a number, and of a cell in a message
_CODE = "0[0-9]+|-?[0-9]{16,}"  # a number would lose the leading zeros, or the last digits
_MOSTLY = 0.5  # of the cells; a column with so many numbers was meant to be numeric
_PER_CENT = 100
_CURRENCY = "[$€£¥￥₹]"


def _number_pattern(decimal: str) -> str:
    other = "," if decimal == "." else "."
    grouped = f"[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+"
    lakhs = f"[1-9][0-9]?(?:[{other}][0-9]{{2}})+[{other}][0-9]{{3}}"
    mantissa = f"(?:[0-9]+|{grouped}|{lakhs})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"(?:[+-]?(?:(?:{mantissa})(?:[eE][+-]?[0-9]+)?%?|[Ii]nf))"


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}


@dataclass(frozen=True)
class Cells:
    """A table before it has types. The index is the row number in the file."""

    text: pd.DataFrame  # trimmed; "" where blank
    numbers: pd.DataFrame | None  # the cells that a workbook stores as numbers; NaN elsewhere
    delimiter: str | None
    source: str


@dataclass(frozen=True)
class _Numerals:
    """The cells of a numeric column that are text, and the decimal marks under which all of them are numbers."""

    text: pd.Series
    marks: frozenset[str]


def typed_columns(
    cells: Cells, decimal: str | None, coordinates: Collection[str], keys: Collection[str] = ()
) -> pd.DataFrame:
    """Numbers, booleans and text. `keys` and codes with leading zeros stay text; `coordinates` must be numbers."""
    numeric = {}
    for name in cells.text:
        if name not in keys and (numerals := _numerals(cells, name, name in coordinates)) is not None:
            numeric[name] = numerals
    proven = {mark for numerals in numeric.values() if len(numerals.marks) == 1 for mark in numerals.marks}
    columns = {}
    for name in cells.text:
        if name in numeric:
            mark = _decimal_mark(cells, name, numeric[name], {decimal} if decimal else proven)
            columns[name] = _numbers(cells, name, numeric.pop(name).text, mark)
        elif name in keys:
            columns[name] = cells.text[name].astype(str).mask((cells.text[name] == "").astype(bool))
        else:
            columns[name] = _labels(cells.text[name], cells.source)
    return pd.DataFrame(columns, copy=False)


def _numerals(cells: Cells, name: str, required: bool) -> _Numerals | None:
    text = cells.text[name]
    if cells.numbers is not None:
        text = text[cells.numbers[name].isna()]
    stored = len(cells.text) - len(text)
    text = _plain(text[~text.str.lower().isin(_MISSING_NUMBER)])
    if text.empty and not (stored or required or cells.text[name].str.lower().isin(_MISSING).all()):
        return None  # "None" and "-" mean a missing value only among numbers
    fits = {mark: text.str.fullmatch(_NUMBER[mark]) for mark in ".,"}
    marks = frozenset(mark for mark, fit in fits.items() if fit.all())
    if marks:
        is_code = not required and text.str.fullmatch(_CODE).any()
        return None if is_code and text.str.fullmatch("-?[0-9]+").all() else _Numerals(text, marks)

    best = max(fits.values(), key=lambda fit: fit.sum())
    row = best.index[~best][0]
    fault = f"Column {name!r} holds {cells.text[name][row][:_LONGEST]!r} in {name_file_rows([row], cells.source)}"
    if text.str.fullmatch(f"(?:{_NUMBER['.']}|{_NUMBER[',']})").all():
        fault += ", whose decimal mark is not that of the other rows"
    if required:
        raise InputError(f"{fault}. Coordinates must be plain numbers (decimal degrees, or metres); correct that cell.")
    if best.sum() + stored >= _MOSTLY * (len(text) + stored):
        warn(f"{fault}, so it was read as text. If it is meant to be numbers, correct or empty such cells.")
    return None


def _plain(text: pd.Series) -> pd.Series:
    """Rewrite full-width digits, typographic signs, currency and accountants' negatives."""
    odd = text.str.contains("[^ -~]|[$(]| %|-$") & text.str.fullmatch(f"[^A-DF-Za-df-z]{{1,{_LONGEST}}}")
    if not odd.any():
        return text
    plain = text[odd].str.translate(_PLAIN_CHARACTERS).str.replace(f" ?{_CURRENCY} ?", "", regex=True)
    plain = plain.str.replace(r"^\((.*)\)$|^(.+)-$", r"-\1\2", regex=True).str.replace(" %", "%")
    return text.mask(odd, plain)


def _decimal_mark(cells: Cells, name: str, numerals: _Numerals, proven: set[str]) -> str:
    """A value such as 1,234 can be read both ways; then the caller or the rest of the file must settle it."""
    for marks in (numerals.marks, proven):
        if len(marks) == 1:
            return next(iter(marks))
    doubtful = numerals.text[numerals.text.str.contains("," if cells.delimiter == "," and not proven else "[.,]")]
    if doubtful.empty:
        return "."
    raise InputError(
        f"Column {name!r} holds {doubtful.iloc[0]!r} in {name_file_rows(doubtful.index[:1], cells.source)}, where the "
        "mark could separate thousands or decimals. Name the decimal mark with "
        + read_option(decimal=".")
        + " or "
        + read_option(decimal=",")
        + "."
    )


def _numbers(cells: Cells, name: str, text: pd.Series, mark: str) -> pd.Series:
    percent = text.str.endswith("%").to_numpy(bool)
    digits = text.str.replace("^[+]|[ '%,]" if mark == "." else "^[+]|[ '%.]", "", regex=True).str.replace(",", ".")
    parsed = digits.astype("float64[pyarrow]").to_numpy(float) / np.where(percent, _PER_CENT, 1)
    values = pd.Series(parsed, text.index).reindex(cells.text.index)
    if cells.numbers is not None:
        values = values.fillna(cells.numbers[name])
    whole = (values.abs() < EXACT_INTEGERS).all() and (values == values.round()).all()
    return values.astype("int64") if whole else values


def _labels(text: pd.Series, source: str) -> pd.Series:
    text = text.str.replace("\xa0", " ")
    lower = text.str.lower()
    missing = lower.isin(_MISSING)
    if lower[~missing].isin(["true", "false"]).all():
        flags = (lower == "true").astype("boolean").mask(missing)
        return flags if missing.any() else flags.astype(bool)
    if text[~missing].str.fullmatch("[A-Z]{2}").all():  # among two-letter codes, NA is Namibia or North America
        missing &= (text != "NA").astype(bool)
    _warn_of_twins(text[~missing], source)
    return text.astype(str).mask(missing)


def _warn_of_twins(text: pd.Series, source: str) -> None:
    """`urban` beside `Urban` is probably a slip, but `a` beside `A` can be two classes, so neither is changed."""
    labels = text.unique()
    if len(labels) > _MAX_CATEGORIES:
        return
    seen: dict[str, str] = {}
    for label in labels:
        if (first := seen.setdefault(fold(label).rstrip("."), label)) != label:
            warn(f"Column {text.name!r} of {source} holds both {first!r} and {label!r}, which count as different.")
            return
