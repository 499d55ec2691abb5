"""The cells of an Excel workbook."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._io.read.archives import check_unzipped
from cfgeo._io.read.identifiers import EXACT_INTEGERS
from cfgeo._io.read.location import Locator, tidy
from cfgeo._io.read.table import HEADER_ROWS, Located, check_width, find_table, likely_header
from cfgeo._io.read.values import TEXT
from cfgeo.errors import LONG_LIST, InputError, read_option, some


def read_workbook(path: Path, source: str, locator: Locator, sheet: str | None) -> Located:
    """The cells of the one sheet that has location columns, or of the named sheet."""
    import openpyxl

    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:  # damage is reported below
        check_unzipped(archive.infolist(), source, "Save it as CSV")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            page, number = _choose_sheet(book.worksheets, sheet, locator, source)
            rows = dict(_filled_rows(page, number, source))
        except InputError:
            raise
        except Exception as error:  # openpyxl has no error class of its own for a damaged file
            raise InputError(f"{source} is damaged, locked or not a workbook ({error}). Save it again.") from error
    values = pd.DataFrame(dict(enumerate(zip_longest(*rows.values()))), list(rows), dtype=object)
    values = values.dropna(axis="columns", how="all")
    text = values.map(_cell_text).astype(TEXT)
    numbers = values.iloc[1:].map(_cell_number).astype(float)
    return find_table([tidy(name) for name in text.iloc[0]], text.iloc[1:], numbers, None, source, locator)


def _filled_rows(page: Any, first: int, source: str) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Numbered rows. Formatting can stretch a sheet far past its values, so the empty ends are cut off."""
    for number, row in enumerate(page.iter_rows(min_row=first, values_only=True), first):
        if width := next((end for end in range(len(row), 0, -1) if row[end - 1] is not None), 0):
            check_width(width, source)
            yield number, row[:width]


def _choose_sheet(pages: Sequence[Any], sheet: str | None, locator: Locator, source: str) -> tuple[Any, int]:
    """The sheet, and the number of its header row."""
    if sheet is not None and sheet not in (titles := [page.title for page in pages]):
        raise InputError(f"{source} has no sheet {sheet!r}. Its sheets are: {some(titles, LONG_LIST)}.")
    tables, seen = [], []
    for page in (page for page in pages if sheet in (None, page.title)):
        page.reset_dimensions()  # some programs record a wrong size
        top = islice(page.iter_rows(values_only=True), HEADER_ROWS)
        rows = [[tidy(_cell_text(cell)) for cell in row] for row in top]
        seen += rows
        if number := next((number for number, row in enumerate(rows, 1) if locator.find(row)), None):
            tables.append((page, number))
    if not tables:
        raise locator.not_found(likely_header(seen), source)
    if len(tables) > 1:
        names = some([page.title for page, _ in tables], LONG_LIST)
        raise InputError(
            f"{source} has several sheets of data: {names}. Choose with " + read_option(sheet="NAME") + "."
        )
    return tables[0]


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def _cell_number(cell: Any) -> float:
    """NaN for text, and for an identifier that is too long for a float."""
    return cell if type(cell) is float or (type(cell) is int and abs(cell) < EXACT_INTEGERS) else np.nan
