"""The errors and warnings that cfgeo raises."""

import os
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any

LONG_LIST = 20  # items that `some` shows where the reader must choose among them


class CfgeoError(Exception):
    """Base of every error that cfgeo raises on purpose."""


class InputError(CfgeoError, ValueError):
    """The data or an argument cannot be used; the message names the cause and the cure."""


class CfgeoWarning(UserWarning):
    """Something was left out, assumed or doubtful, and the work went on."""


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
