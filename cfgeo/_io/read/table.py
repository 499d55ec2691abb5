"""Finding the table among the titles, blank rows and notes of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cfgeo._io.read.location import Locator
from cfgeo._io.read.values import Cells
from cfgeo.errors import InputError, name_file_rows, some, warn

HEADER_ROWS = 100  # the header lies within this many rows of the top
MAX_COLUMNS = 2000  # what a GeoPackage can hold; each column is typed on its own, which takes time

_FOOTER_ROWS = 20  # more than the notes under any statistical table
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|合計|総計|計)\W*", re.IGNORECASE)

Located = tuple[Cells, tuple[str, ...]]
"""The cells, and the columns that say where the rows are."""


def check_width(width: int, source: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"{source} has {width:,} columns and the limit is {MAX_COLUMNS:,}. Remove unused ones.")


def likely_header(rows: Iterable[list[str]]) -> list[str]:
    """For a message: the first row with the most words."""
    return max(rows, key=lambda row: sum(cell[:1].isalpha() for cell in row), default=[])


def find_table(
    header: list[str],
    text: pd.DataFrame,
    numbers: pd.DataFrame | None,
    delimiter: str | None,
    source: str,
    locator: Locator,
) -> Located:
    """Name the columns, and keep only the rows and columns that hold data."""
    names = [name or f"column_{position}" for position, name in enumerate(header, 1)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source} has more than one column named {some(twice)}. Rename or remove the extra ones.")
    location = locator.find(header)
    text = pd.DataFrame({name: text[old].str.strip() for name, old in zip(names, text, strict=True)})
    filled = (text != "").astype(bool)
    text = text.loc[filled.any(axis="columns"), filled.any().to_numpy() | np.array(header, bool)]
    if notes := _notes(text, location, bool(locator.keys)):
        warn(f"Notes, units, totals or repeated headers were not read: {name_file_rows(notes, source)}.")
        text = text.drop(index=notes)
    if text.empty:
        raise InputError(f"{source} has a header and no rows.")
    if numbers is not None:
        numbers = numbers.set_axis(names, axis="columns").loc[text.index]
    return Cells(text, numbers, delimiter, source), location


def _notes(text: pd.DataFrame, location: tuple[str, ...], by_code: bool) -> list[int]:
    """Rows that repeat the header, a row of units under it, and remarks or totals under the table."""
    rows = text.index[text[location[-1]] == location[-1]].tolist()
    for number, row in text.head(1).iterrows():
        unplaced = "" if by_code else "[^0-9]+"  # an area may be known by its name
        if all(re.fullmatch(unplaced, row[name]) for name in location) and not row.str.match("[-+]?[0-9]").any():
            rows.append(number)
    # pandas 2.1 loses a row when a reversed slice of Arrow strings reaches past the start.
    for number, row in reversed(list(text.tail(_FOOTER_ROWS).iterrows())):
        cells = [cell for cell in row if cell]
        remark = not any(re.fullmatch(r"[-+0-9.,]+|[A-Z ]+\(.*", cell) for cell in cells)
        placed = all(re.search("[0-9]", row[name]) for name in location) and not remark
        if by_code:  # a note is a sentence on its own
            placed = all(row[name] for name in location) and (len(cells) > 1 or " " not in cells[0])
        if not (_TOTAL.fullmatch(cells[0]) or (not placed and remark and 2 * len(cells) <= max(len(row), 2))):
            break
        rows.append(number)
    return sorted(set(rows))
