"""The errors and warnings that cfgeo raises, and how their messages are written.

**A message** names the cause and then the cure. It is plain text, except where it names something that Python and the
shell spell differently. That piece comes from `option`, `read_option` or `either`, and is joined on with `+`:

>>> message = "The file has no CRS. Name it with " + read_option(crs="CODE") + ", or set " + option("like") + "."
>>> str(InputError(message))
'The file has no CRS. Name it with cfgeo.read(..., crs=CODE), or set like=.'
>>> in_shell(message)
'The file has no CRS. Name it with --crs CODE, or set --like.'

An f-string or `str.join` would keep only Python's spelling, so use `+`, `joined` and, to quote another error,
`message_of`. Users' own text is never rewritten.

**A row** has the name under which the user can find it, in Python and in the shell alike:

- In a table that the user gave as an object, that is its index label: "row 3".
- In a file, it is its number from 1, with the file's name: "row 5 of sites.csv". Text files and workbooks are numbered
  as a spreadsheet shows them, with titles, the header and blank rows; other files from their first feature.

Readers call `name_file_rows`. All other code calls `name_rows`, which speaks of the file inside `rows_from_file`.
Both give plain text, which may stand in an f-string.
"""

import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

LONG_LIST = 20  # items that `some` shows where the reader must choose among them

_PLACEHOLDERS = ("CODE", "COLUMN", "NAME", "MARK")  # values that the reader is to fill in, so they take no quotes
_FILE_ROWS: ContextVar[tuple[str, Any] | None] = ContextVar("file_rows", default=None)

ReadOptions = Mapping[str, str]


class CfgeoError(Exception):
    """Base of every error that cfgeo raises on purpose."""


class InputError(CfgeoError, ValueError):
    """The data or an argument cannot be used; the message names the cause and the cure."""


class CfgeoWarning(UserWarning):
    """Something was left out, assumed or doubtful, and the work went on."""


class Message(str):
    """Text in Python's terms, which also holds its wording for the shell.

    Attributes:
        shell: Pieces of text, and options of `cfgeo.read`, whose flags depend on which file is meant.
    """

    shell: tuple[str | ReadOptions, ...]

    def __add__(self, other: str) -> "Message":
        return joined("", [self, other])

    def __radd__(self, other: str) -> "Message":
        return joined("", [other, self])


def either(python: str, shell: str) -> Message:
    """A piece of a message in two wordings. Use "" for advice that only one kind of user can follow."""
    return _message(python, _pieces(shell))


def option(name: str, value: object = None, *, flag: str | None = None) -> Message:
    """A keyword, with or without a value. `flag` is for one that the shell calls by another name.

    >>> tweedie = option("family", "tweedie")
    >>> tweedie, in_shell(tweedie), in_shell(option("crs", flag="--grid-crs"))
    ("family='tweedie'", '--family tweedie', '--grid-crs')
    """
    flag = flag or "--" + name.replace("_", "-")
    if value is None:
        return either(f"{name}=", flag)
    words = value if isinstance(value, list) else [value]
    return either(f"{name}={_literal(value)}", f"{flag} {shlex.join(map(str, words))}")


def read_option(**options: str) -> Message:
    """Keywords of `cfgeo.read`. The values CODE, COLUMN, NAME and MARK stand for the user's own."""
    keywords = ", ".join(f"{name}={_literal(value)}" for name, value in options.items())
    return _message(f"cfgeo.read(..., {keywords})", [options])


def joined(separator: str, texts: Iterable[str]) -> Message:
    """As `separator.join(texts)`, but keeping the shell's wording."""
    texts = list(texts)
    pieces = [piece for text in texts for piece in (*_pieces(separator), *_pieces(text))]
    return _message(separator.join(texts), pieces[len(_pieces(separator)) :])


def message_of(problem: BaseException | str) -> str:
    """The text of any error or warning, with the shell's wording if it has one."""
    if isinstance(problem, str):
        return problem
    structured = len(problem.args) == 1 and isinstance(problem.args[0], Message)
    return problem.args[0] if structured else str(problem)


def read_flags(options: ReadOptions) -> str:
    """Options of `cfgeo.read` as the flags that describe a command's INPUT."""
    return " ".join(f"--{name} {shlex.quote(value)}" for name, value in options.items())


def in_shell(message: str, flags: Callable[[ReadOptions], str] = read_flags) -> str:
    """A message in the shell's terms. `flags` spells the options of `cfgeo.read`."""
    return "".join(piece if isinstance(piece, str) else flags(piece) for piece in _pieces(message))


def _message(python: str, shell: Iterable[str | ReadOptions]) -> Message:
    message = Message(python)
    message.shell = tuple(shell)
    return message


def _pieces(text: str) -> tuple[str | ReadOptions, ...]:
    return text.shell if isinstance(text, Message) else (text,)


def _literal(value: object) -> str:
    return value if isinstance(value, str) and value in _PLACEHOLDERS else repr(value)


def warn(message: str) -> None:
    """Give a `CfgeoWarning` that points at the caller's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, CfgeoWarning, stacklevel=level)


def some(items: Sequence[Any] | Any, limit: int = 5) -> str:
    """List the first few items for a message.

    >>> some(range(8), 3)
    '0, 1, 2 and 5 more'
    """
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def name_rows(index: Any, chosen: Any, of: str | None = None) -> str:
    """Name the rows that a boolean mask chooses from a pandas index.

    `of` names any table but the one that is being fitted or predicted, such as "the zones".

    >>> import pandas as pd
    >>> name_rows(pd.Index([9, 3, 7]), [True, False, True])
    'rows 9, 7'
    """
    labels = index[chosen]
    if of is not None:
        return f"{_rows(labels)} of {of}"
    if (file := _FILE_ROWS.get()) is None:
        return _rows(labels)
    source, numbers = file
    return name_file_rows(numbers.loc[labels].tolist(), source)


def name_file_rows(numbers: Sequence[int] | Any, source: str) -> str:
    """Name rows of a file by their numbers there. They take no thousands mark, since commas part them.

    >>> name_file_rows([1200], "sites.csv")
    'row 1200 of sites.csv'
    """
    return f"{_rows(numbers)} of {source}"


@contextmanager
def rows_from_file(source: str, numbers: Any) -> Iterator[None]:
    """In this block, the table in hand came from `source`. `numbers` is a Series from its labels to the file's rows."""
    token = _FILE_ROWS.set((source, numbers))
    try:
        yield
    finally:
        _FILE_ROWS.reset(token)


def _rows(names: Sequence[Any] | Any) -> str:
    return f"row {names[0]}" if len(names) == 1 else f"rows {some(names)}"
