"""Delimited text and Excel workbooks: finding the table among titles, blank rows and notes."""

import csv
import datetime
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._io.read.location import Locator, tidy
from cfgeo._io.read.text import decode
from cfgeo._io.read.values import TEXT, Cells
from cfgeo.errors import InputError, some, warn

HEADER_ROWS = 100  # the header lies within this many rows of the top
MAX_COLUMNS = 2000

_DELIMITERS = ",;\t| "
_FOOTER_ROWS = 20
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|合計|総計|計)\W*", re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+")

Located = tuple[Cells, tuple[str, ...]]


def read_delimited(path: Path, source: str, locator: Locator, encoding: str | None) -> Located:
    """The cells of a CSV file, and its location columns. The header is the first row that names those."""
    text = decode(path.read_bytes(), encoding, source).rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(
            f"{source} holds NUL bytes, so it is damaged or not text. Check that its name fits its format."
        )
    lines = [line.group() for line in islice(_LINE.finditer(text), HEADER_ROWS)]
    for delimiter in _DELIMITERS:
        for number, (row, end) in enumerate(_records(lines, delimiter), 1):
            # A sentence in a title may mention "latitude" and "longitude"; a header is as long as the next line.
            if locator.find(row) and (delimiter != " " or len(row) == len(" ".join(lines[end : end + 1]).split())):
                body = text[sum(map(len, lines[:end])) :].encode()
                del text
                return _table(row, _parse(body, delimiter, len(row), number, source), None, delimiter, source, locator)
    rows = (row for delimiter in _DELIMITERS[:-1] for row, _ in _records(lines, delimiter))
    raise locator.not_found(_likely_header(rows), source)


def _records(lines: Sequence[str], delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each record's cells, and how many lines have been read by its end."""
    clipped = (line[:100_000].rstrip("\r\n ") + "\n" for line in lines)
    reader = csv.reader(clipped, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield [tidy(cell) for cell in row], reader.line_num
    except csv.Error:  # a quotation that does not close: no header lies beyond it
        return


def _parse(body: bytes, delimiter: str, width: int, header_row: int, source: str) -> pd.DataFrame:
    """Every cell as text. Columns past the header's are kept, to catch rows that a stray delimiter has shifted."""
    _check_width(width, source)
    # The first row sets the width. Blank lines are kept so that rows keep their numbers.
    first = (delimiter.join(["-"] * (width + 1)) + "\n").encode()
    try:
        with pd.read_csv(
            io.BytesIO(first + body.replace(b"\r\r\n", b"\n")),
            sep=delimiter,
            header=None,
            names=range(width + 1),
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=100_000,
        ) as chunks:
            cells = pd.concat(chunks)
    except pd.errors.ParserError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            raise _too_many_cells(int(found[1]) + header_row - 1, source) from None
        raise InputError(f"{source} has a quotation mark that is never closed. Correct it, or save again.") from None
    cells = cells.set_axis(cells.index + header_row).iloc[1:]
    if (extra := cells.pop(width).str.strip() != "").any():
        raise _too_many_cells(extra.idxmax(), source)
    return cells


def _too_many_cells(row: int, source: str) -> InputError:
    return InputError(
        f"Row {row:,} of {source} has more cells than the header. Put quotes round values that hold the delimiter."
    )


def _check_width(width: int, source: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"{source} has {width:,} columns and the limit is {MAX_COLUMNS:,}. Remove unused ones.")


def read_workbook(path: Path, source: str, locator: Locator, sheet: str | None) -> Located:
    """The cells of the one sheet that has location columns, or of the named sheet."""
    import openpyxl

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
    numbers = values.iloc[1:].map(lambda cell: cell if type(cell) in (int, float) else np.nan).astype(float)
    return _table([tidy(name) for name in text.iloc[0]], text.iloc[1:], numbers, None, source, locator)


def _filled_rows(page: Any, first: int, source: str) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Numbered rows. Formatting can stretch a sheet far past its values, so the empty ends are cut off."""
    for number, row in enumerate(page.iter_rows(min_row=first, values_only=True), first):
        if width := next((end for end in range(len(row), 0, -1) if row[end - 1] is not None), 0):
            _check_width(width, source)
            yield number, row[:width]


def _choose_sheet(pages: Sequence[Any], sheet: str | None, locator: Locator, source: str) -> tuple[Any, int]:
    """The sheet, and the number of its header row."""
    if sheet is not None and sheet not in (titles := [page.title for page in pages]):
        raise InputError(f"{source} has no sheet {sheet!r}. Its sheets are: {some(titles, 12)}.")
    tables, seen = [], []
    for page in (page for page in pages if sheet in (None, page.title)):
        page.reset_dimensions()  # some programs record a wrong size
        top = islice(page.iter_rows(values_only=True), HEADER_ROWS)
        rows = [[tidy(_cell_text(cell)) for cell in row] for row in top]
        seen += rows
        if number := next((number for number, row in enumerate(rows, 1) if locator.find(row)), None):
            tables.append((page, number))
    if not tables:
        raise locator.not_found(_likely_header(seen), source)
    if len(tables) > 1:
        names = some([page.title for page, _ in tables], 12)
        raise InputError(f"{source} has several sheets of data: {names}. Choose with cfgeo.read(..., sheet=NAME).")
    return tables[0]


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def _likely_header(rows: Iterable[list[str]]) -> list[str]:
    """For a message: the first row with the most words."""
    return max(rows, key=lambda row: sum(cell[:1].isalpha() for cell in row), default=[])


def _table(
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
    if notes := _notes(text, location):
        warn(f"Rows {some(notes)} of {source} are notes, units, totals or repeated headers, and were not read.")
        text = text.drop(index=notes)
    if text.empty:
        raise InputError(f"{source} has a header and no rows.")
    if numbers is not None:
        numbers = numbers.set_axis(names, axis="columns").loc[text.index]
    return Cells(text, numbers, delimiter, source), location


def _notes(text: pd.DataFrame, location: tuple[str, ...]) -> list[int]:
    """Rows that repeat the header, a row of units under it, and remarks or totals under the table."""
    rows = text.index[text[location[-1]] == location[-1]].tolist()
    for number, row in text.head(1).iterrows():
        if all(re.fullmatch("[^0-9]+", row[name]) for name in location) and not row.str.match("[-+]?[0-9]").any():
            rows.append(number)
    # pandas 2.1 loses a row when a reversed slice of Arrow strings reaches past the start.
    for number, row in reversed(list(text.tail(_FOOTER_ROWS).iterrows())):
        cells = [cell for cell in row if cell]
        remark = not any(re.fullmatch(r"[-+0-9.,]+|[A-Z ]+\(.*", cell) for cell in cells)
        placed = all(re.search("[0-9]", row[name]) for name in location) and not remark
        if not (_TOTAL.fullmatch(cells[0]) or (not placed and remark and 2 * len(cells) <= max(len(row), 2))):
            break
        rows.append(number)
    return sorted(set(rows))
