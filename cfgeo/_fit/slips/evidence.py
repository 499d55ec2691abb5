"""What the checks go by: the words of a column's name, and a sample of the rows."""

import re

import numpy as np
from numpy.typing import NDArray

_SAMPLE = 20_000  # rows: plenty to show a slip, and the same work on a table of any size
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def words(name: str) -> list[str]:
    """The words of a name, in lower case and without digits.

    >>> words("landUse_NLCD2019")
    ['land', 'use', 'nlcd']
    """
    return [word.lower() for word in _WORD.findall(name)]


def sample(rows: int) -> NDArray[np.intp]:
    """Positions of all rows or, among many, of a fixed random choice, which no period in their order can fool."""
    if rows <= _SAMPLE:
        return np.arange(rows)
    return np.sort(np.random.default_rng(0).choice(rows, _SAMPLE, replace=False))
