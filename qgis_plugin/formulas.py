"""A formula from the names that were picked in a dialog."""

from __future__ import annotations

import re
from collections.abc import Sequence

from qgis.core import QgsProcessingException

_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_CONSTANTS = ("TRUE", "True", "FALSE", "False")


def formula_of(response: str, lines: Sequence[str], curves: Sequence[str], exposure: str, trials: str) -> str:
    """`lines` have a slope, or an effect for each category; `curves` have a smooth curve."""
    left = _quoted(response)
    if trials:
        left = f"cbind({left}, {_quoted(trials)} - {left})"
    terms = [_quoted(name) for name in lines if name not in curves] + [f"s({_quoted(name)})" for name in curves]
    if exposure:
        terms.append(f"offset(log({_quoted(exposure)}))")
    return f"{left} ~ {' + '.join(terms) or '1'}"


def _quoted(name: str) -> str:
    if "`" in name:
        raise QgsProcessingException(f"A formula cannot name {name}, which holds a backtick. Rename it.")
    return name if _PLAIN.fullmatch(name) and name not in _CONSTANTS else f"`{name}`"
