"""Rows of cells as aligned text or as HTML. `sides` has a `<` (left) or a `>` (right) for each column."""

import unicodedata
from collections.abc import Sequence
from html import escape

Row = tuple[str, ...]


def text_width(text: str) -> int:
    """Columns on a terminal, where East Asian letters take two."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def aligned(rows: Sequence[Row], sides: str) -> list[str]:
    widths = [max(map(text_width, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, width: int, side: str) -> str:
        padding = " " * (width - text_width(cell))
        return cell + padding if side == "<" else padding + cell

    return ["  ".join(map(padded, row, widths, sides)).rstrip() for row in rows]


def html_rows(rows: Sequence[Row], sides: str, tag: str = "td") -> str:
    def cell(text: str, side: str) -> str:
        return f'<{tag} style="text-align:{"left" if side == "<" else "right"}">{escape(text)}</{tag}>'

    return "".join(f"<tr>{''.join(map(cell, row, sides))}</tr>" for row in rows)
