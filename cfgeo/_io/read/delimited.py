"""The cells of delimited text."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from cfgeo._io.read.location import Locator, tidy
from cfgeo._io.read.quotes import mend
from cfgeo._io.read.table import HEADER_ROWS, Located, check_width, find_table, likely_header
from cfgeo._io.read.text import decode
from cfgeo._io.read.values import TEXT
from cfgeo.errors import InputError

_DELIMITERS = ",;\t| "
_LONGEST_HEADER = 100_000  # characters; below the csv module's limit for one cell
_CHARACTER_BYTES = 4  # at most, in UTF-8
_CHUNK = 100_000  # rows to parse at a time, so that few are held as Python strings
_LINE = re.compile(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+")


def read_delimited(path: Path, source: str, locator: Locator, encoding: str | None) -> Located:
    """The cells of a CSV file, and its location columns. The header is the first row that names those."""
    text = decode(path.read_bytes(), encoding, source).rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(
            f"{source} holds NUL bytes, so it is damaged or not text. Check that its name fits its format."
        )
    lines = _first_lines(text)
    delimiter, number, start = _find_header(lines, locator, source)
    content = text[sum(map(len, lines[:start])) :].encode().replace(b"\r\r\n", b"\n")
    del text
    content = mend(content, delimiter, number, source)
    lines = _first_lines(content[: _CHARACTER_BYTES * _LONGEST_HEADER].decode(errors="ignore"))
    header, end = next(_records(lines, delimiter))
    body = content[len("".join(lines[:end]).encode()) :]
    del content
    return find_table(header, _parse(body, delimiter, len(header), number, source), None, delimiter, source, locator)


def _first_lines(text: str) -> list[str]:
    return [line.group() for line in islice(_LINE.finditer(text), HEADER_ROWS)]


def _find_header(lines: Sequence[str], locator: Locator, source: str) -> tuple[str, int, int]:
    """The delimiter, the header's row number, and the number of lines before it."""
    for delimiter in _DELIMITERS:
        start = 0
        for number, (row, end) in enumerate(_records(lines, delimiter), 1):
            # A sentence in a title may mention "latitude" and "longitude"; a header is as long as the next line.
            if locator.find(row) and (delimiter != " " or len(row) == len(" ".join(lines[end : end + 1]).split())):
                return delimiter, number, start
            start = end
    rows = (row for delimiter in _DELIMITERS[:-1] for row, _ in _records(lines, delimiter))
    raise locator.not_found(likely_header(rows), source)


def _records(lines: Sequence[str], delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each record's cells, and how many lines have been read by its end."""
    clipped = (line[:_LONGEST_HEADER].rstrip("\r\n ") + "\n" for line in lines)
    reader = csv.reader(clipped, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield [tidy(cell) for cell in row], reader.line_num
    except csv.Error:  # a quotation that does not close: no header lies beyond it
        return


def _parse(body: bytes, delimiter: str, width: int, header_row: int, source: str) -> pd.DataFrame:
    """Every cell as text. Columns past the header's are kept, to catch rows that a stray delimiter has shifted."""
    check_width(width, source)
    # The first row sets the width. Blank lines are kept so that rows keep their numbers.
    first = (delimiter.join(["-"] * (width + 1)) + "\n").encode()
    try:
        with pd.read_csv(
            io.BytesIO(first + body),
            sep=delimiter,
            header=None,
            names=range(width + 1),
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_CHUNK,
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
        f"Row {row} of {source} has more cells than the header. Put quotes round values that hold the delimiter."
    )
