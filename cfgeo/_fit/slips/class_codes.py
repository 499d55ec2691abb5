"""Codes of classes, such as land cover 11, 21 and 82, that a formula gives one slope as if they were amounts."""

import numpy as np
import pandas as pd

from cfgeo._core.arrays import Array
from cfgeo._core.types import Problem
from cfgeo._fit.slips.evidence import sample, words
from cfgeo._formula import Formula, columns
from cfgeo._formula.syntax import Call, Column, Node
from cfgeo.errors import some, warn

_FEWEST = 3  # classes; with two, a slope and a category are the same model
_MOST = 60  # CORINE, the longest of the usual legends, has 44
_ROWS_PER_CLASS = 3  # on average; with fewer, the values do not repeat as classes do

_CLASS_WORDS = (
    "class code type category cat kind group id zone region district county state province stratum habitat biome "
    "soil soiltype geology lithology vegetation landuse landcover landclass lulc lc lu nlcd corine clc igbp worldcover"
)
_CLASS_NAMES = frozenset(_CLASS_WORDS.split())
_TIME_WORDS = frozenset({"year", "yr", "month", "week", "day", "doy", "hour", "time", "date", "age"})

_NLCD = {11, 12, 21, 22, 23, 24, 31, 41, 42, 43, 51, 52, 71, 72, 73, 74, 81, 82, 90, 95}
_CORINE_GROUPS = {
    11: 2,
    12: 4,
    13: 3,
    14: 2,
    21: 3,
    22: 3,
    23: 1,
    24: 4,
    31: 3,
    32: 4,
    33: 5,
    41: 2,
    42: 3,
    51: 2,
    52: 3,
}
_CORINE = {10 * group + i for group, size in _CORINE_GROUPS.items() for i in range(1, size + 1)}
_LEGEND_SPAN = 10  # 21, 22, 23 and 24 are in a legend, and are ordinary numbers too

# The response zigzags over the classes if they explain much of it, and a parabola through them explains little of that.
_ZIGZAG_CLASSES = (4, 20)  # a parabola passes through any three; many may be sites, which the field tells apart
_ZIGZAG_SHARE = 0.1  # of the response's variance
_ZIGZAG_F = 10.0  # the F statistic of the lack of fit, far beyond chance
_CURVE_SHARE = 0.5
_CURVE_TERMS = 3


def warn_if_numeric(parsed: Formula, table: pd.DataFrame, problem: Problem) -> None:
    """Warn of each column that has a plain slope and looks like classes. `table` holds the rows of `problem`."""
    rows = sample(len(table))
    nodes = [_unscaled(factor.node) for factor in parsed.factors]
    for name in dict.fromkeys(node.name for node in nodes if isinstance(node, Column)):
        if not columns.holds_numbers(table[name]):
            continue
        codes, of_row = np.unique(columns.numbers(table[name].iloc[rows]), return_inverse=True)
        if not _FEWEST <= len(codes) <= min(_MOST, len(rows) / _ROWS_PER_CLASS) or (codes % 1).any() or codes[0] < 0:
            continue
        if _is_named_as_classes(name) or _is_a_legend(codes) or _zigzags(name, codes, of_row, problem.take(rows)):
            warn(
                f"Column {name!r} looks like codes of classes ({some([int(code) for code in codes])}), but is given "
                f"one slope. Write factor({name}) for classes, or as.numeric({name}) if the values are amounts."
            )


def _unscaled(node: Node) -> Node:
    return node.arguments[0] if isinstance(node, Call) and node.function in ("scale", "center") else node


def _is_named_as_classes(name: str) -> bool:
    """By the last word, or the last two together: `soil_type` and `land_use`, but not `class_size` or `n_type`."""
    parts = words(name)
    is_count = parts[:1] in (["n"], ["num"], ["dist"], ["pct"])
    return not is_count and not _CLASS_NAMES.isdisjoint(("".join(parts[-1:]), "".join(parts[-2:])))


def _is_a_legend(codes: Array) -> bool:
    return bool(np.ptp(codes) >= _LEGEND_SPAN) and any(set(codes) <= legend for legend in (_NLCD, _CORINE))


def _zigzags(name: str, codes: Array, of_row: np.ndarray, problem: Problem) -> bool:
    if not _ZIGZAG_CLASSES[0] <= len(codes) <= _ZIGZAG_CLASSES[1] or not _TIME_WORDS.isdisjoint(words(name)):
        return False
    y = problem.y
    if problem.family.link_name == "log":
        y = y * np.exp(problem.offset.min() - problem.offset)
    y = y - y.mean()
    sizes = np.bincount(of_row)
    means = np.bincount(of_row, y) / sizes
    between = sizes @ means**2
    ranks = np.arange(len(codes))  # so that a steady rise over 1, 10, 100 and 1000 is no zigzag
    curve = np.polynomial.Polynomial.fit(ranks, means, _CURVE_TERMS - 1, w=np.sqrt(sizes))
    misfit = sizes @ (means - curve(ranks)) ** 2
    noise = (y @ y - between) / (len(y) - len(codes))
    is_clear = misfit > _ZIGZAG_F * noise * (len(codes) - _CURVE_TERMS)
    return bool(is_clear and between > _ZIGZAG_SHARE * (y @ y) and misfit > _CURVE_SHARE * between)
