"""Stray quotation marks in delimited text.

A cell that starts with one runs on to the next, through delimiters and line ends, and so swallows whole rows. Exports
that are separated by tabs seldom quote their cells at all. The rows themselves tell such a mark from a real quotation.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow
import pyarrow.compute

from cfgeo.errors import InputError, name_file_rows, warn

_QUOTED = rb'"(?:[^"]|"")*"'
_REST_OF_QUOTATION = re.compile(rb'[^"]*(?:""[^"]*)*"(?!")')
_NUMBER = re.compile(rb" *[-+]?[0-9.,]*[0-9] *")
_LINES_JUDGED = 20  # of those that a quotation spans; enough to tell rows from prose


def mend(body: bytes, delimiter: str, first_row: int, source: str) -> bytes:
    """`body`, which starts with the header, with each stray quotation mark made part of its cell."""
    if b'"' not in body:
        return body
    text = _Text(body.splitlines(keepends=True), delimiter.encode())
    strays = []
    joined_lines = 0  # inside real quotations, where a line is no new row
    done = 0
    for line in text.irregular_lines():
        if line < done:
            continue
        row = first_row + line - joined_lines
        end, is_regular = text.record_end(line)
        if text.is_stray(line, end, is_regular):
            text.take_literally(line)
            strays.append(row)
        elif end is None:
            raise InputError(
                f"A quotation mark in {name_file_rows([row], source)} is never closed. Correct it, or save again."
            )
        else:
            joined_lines += end - line
            done = end + 1
    if strays and delimiter != "\t":
        warn(
            f"A quotation mark in {name_file_rows(strays, source)} would have joined several rows into one, so it "
            "was read as part of its cell. Check those rows, and remove the mark."
        )
    return b"".join(text.lines) if strays else body


class _Text:
    def __init__(self, lines: list[bytes], delimiter: bytes) -> None:
        self.lines = lines
        self.delimiter = delimiter
        self.has_tabs = delimiter == b"\t"
        self.mark = rb"\x%02x" % delimiter[0]
        self.padding = b"" if delimiter == b" " else b" *"
        self.cell = re.compile(
            rb"%b(%b)%b(?=%b|$)|[^%b]*" % (self.padding, _QUOTED, self.padding, self.mark, self.mark)
        )
        self.opening = re.compile(self.padding + b'"')
        self.width = len(self.cells(0))

    def irregular_lines(self) -> Iterator[int]:
        """The lines that are not a whole record of well-formed cells. Arrow's matcher keeps this fast."""
        quoted = rb'"(?:[^"\t]|"")*"' if self.has_tabs else _QUOTED
        cell = rb'%b(?:%b%b|[^" %b][^%b]*)?' % (self.padding, quoted, self.padding, self.mark, self.mark)
        pattern = rb"^%b(?:%b%b)*[\r\n]*$" % (cell, self.mark, cell)
        lines = pyarrow.array(self.lines, pyarrow.large_binary())
        regular = pyarrow.compute.match_substring_regex(lines, pattern.decode())
        return iter(np.flatnonzero(~regular.to_numpy(zero_copy_only=False)).tolist())

    def cells(self, line: int) -> list[bytes]:
        """The cells of a line on its own, each as it should be written: a mark that does not close is text."""
        text = self.lines[line].rstrip(b"\r\n")
        is_split = self.has_tabs and line > 0 and text.count(b"\t") == self.width - 1
        cells = []
        for part in text.split(b"\t") if is_split else [text]:
            position = 0
            while position <= len(part) and (found := self.cell.match(part, position)):
                is_literal = found[1] is None and self.opening.match(found[0])
                cells.append(b'"%b"' % found[0].strip().replace(b'"', b'""') if is_literal else found[0])
                position = found.end() + 1
        return [cell for cell in cells if cell] if self.delimiter == b" " else cells

    def take_literally(self, line: int) -> None:
        self.lines[line] = self.delimiter.join(self.cells(line)) + b"\n"

    def record_end(self, line: int) -> tuple[int | None, bool]:
        """The last line of the record by CSV's rules, if it ends, and whether its quotations all end with a cell."""
        is_regular = True
        position = 0
        while True:
            if opening := self.opening.match(self.lines[line], position):
                position = opening.end()
                while not (rest := _REST_OF_QUOTATION.match(self.lines[line], position)):
                    line += 1
                    position = 0
                    if line == len(self.lines):
                        return None, False
                position = rest.end()
                is_regular &= not self.lines[line][position:].partition(self.delimiter)[0].strip()
            position = self.lines[line].find(self.delimiter, position) + 1
            if not position:
                return line, is_regular

    def is_stray(self, line: int, end: int | None, is_regular: bool) -> bool:
        """Whether the lines that a quotation spans are rather rows of their own."""
        first = self.cells(line)
        if end is None:  # with other delimiters, the file may have been cut short
            return self.has_tabs
        if end == line:
            return self.has_tabs and len(first) == self.width
        filled = (later for later in range(line + 1, end + 1) if self.lines[later].strip())
        rows = [self.cells(later) for later in islice(filled, _LINES_JUDGED)]
        if not is_regular:
            return any(2 * len(row) > self.width for row in rows)
        if self.has_tabs and all(len(row) == self.width for row in (first, *rows)):
            return True
        return len(first) >= self.width and all(self._is_like(row, first) for row in rows)

    def _is_like(self, row: Sequence[bytes], first: Sequence[bytes]) -> bool:
        """As wide as the table, with a number under a number."""
        pairs = zip(row, first, strict=False)
        return len(row) >= self.width and any(_NUMBER.fullmatch(a) and _NUMBER.fullmatch(b) for a, b in pairs)
