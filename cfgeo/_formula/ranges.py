"""The range of the fitted rows in each numeric column and term, and new values that lie far outside it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._formula import columns
from cfgeo._formula.encoding import Encoding
from cfgeo._formula.evaluate import evaluate
from cfgeo._formula.functions import LEARNING, Array
from cfgeo._formula.missing_codes import is_code, is_far
from cfgeo._formula.syntax import Call, Column, Constant, Expression, Node
from cfgeo._formula.terms import Formula

Flags = NDArray[np.bool_]

# How far outside the fitted range a value may lie, in multiples of that range.
_TERM_MARGIN = 1.0  # on the scale that a coefficient multiplies: new samples of the same kind stay within it
_COLUMN_MARGIN = 10.0  # under a function such as log(), which tames a long tail

_SHRUNKEN = 30.0  # a column that is this many times too small throughout is in another unit, as shares for per cent
_FEWEST_SHRUNKEN = 20  # rows; fewer may all be small by chance


@dataclass(frozen=True)
class Range:
    """The least and greatest fitted value of a column, or of the arithmetic in a term."""

    expression: Expression
    low: float
    high: float
    margin: float  # infinite for an exposure, which may have any size

    def outside(self, values: Array) -> Flags:
        """The values that are far beyond the range, or are missing-value codes beyond it. Not the infinite ones."""
        beyond = (values < self.low) | (values > self.high)
        if not beyond.any():
            return beyond
        beyond &= np.isfinite(values)
        if self._is_shrunken(values):
            return beyond
        room = self.margin * (self.high - self.low) if self.high > self.low else np.inf
        far = beyond & ((values < self.low - room) | (values > self.high + room))
        if beyond.any() and isinstance(self.expression.node, Column):
            for extreme in (values[beyond].min(), values[beyond].max()):
                rows = values == extreme
                if is_code(extreme) and is_far(extreme, int(rows.sum()), self.low, self.high):
                    far |= rows
        return far

    def _is_shrunken(self, values: Array) -> bool:
        known = values[np.isfinite(values)]
        if len(known) < _FEWEST_SHRUNKEN or np.isinf(self.margin):
            return False
        return bool(0 <= known.min() < known.max() < min(self.low, self.high / _SHRUNKEN))


@dataclass(frozen=True)
class Excess:
    """The rows that lie far outside a range, and the farthest value."""

    range: Range
    rows: Flags
    farthest: float


def learn(parsed: Formula, encodings: Sequence[Encoding], table: pd.DataFrame) -> tuple[Range, ...]:
    """The ranges over the fitted rows: of columns first, since a warning had best name a column."""
    margins: dict[Expression, float] = {}
    for expression, margin in _watched(parsed, encodings, table):
        margins[expression] = min(margin, margins.get(expression, np.inf))
    ranges = []
    for expression in sorted(margins, key=lambda watched: not isinstance(watched.node, Column)):
        values = evaluate(expression, table)
        ranges.append(Range(expression, float(values.min()), float(values.max()), margins[expression]))
    return tuple(ranges)


def excesses(ranges: Sequence[Range], table: pd.DataFrame, expected: Sequence[Any] = ()) -> list[Excess]:
    """What lies far outside in `table`, with each column blamed once. The formula itself deals with `expected`."""
    found = []
    blamed: set[str] = set()
    for fitted in ranges:
        names = fitted.expression.variables
        is_text = isinstance(fitted.expression.node, Column) and not columns.holds_numbers(table[names[0]])
        if is_text or blamed.intersection(names):
            continue
        values = evaluate(fitted.expression, table)
        rows = fitted.outside(values)
        if rows.any() and isinstance(fitted.expression.node, Column):
            rows &= ~np.isin(values, expected)
        if rows.any():
            far = values[rows]
            found.append(Excess(fitted, rows, float(far[np.maximum(fitted.low - far, far - fitted.high).argmax()])))
            blamed.update(names)
    return found


def _watched(parsed: Formula, encodings: Sequence[Encoding], table: pd.DataFrame) -> Iterator[tuple[Expression, float]]:
    for encoding in encodings:
        expression = encoding.expression
        if encoding.levels is not None and isinstance(encoding.source.node, Column):
            continue  # a new category has a message of its own
        for name in expression.variables:
            if columns.holds_numbers(table[name]):
                # In a ratio, the parts may have any size.
                yield Expression(name, Column(name)), _COLUMN_MARGIN if len(expression.variables) == 1 else np.inf
        node = _unlearnt(expression.node)
        if encoding.levels is None and isinstance(node, Column):
            yield Expression(node.name, node), _TERM_MARGIN
        elif encoding.levels is None:
            is_whole_term = expression.node in (node, Call("I", (node,)))
            text = expression.text if is_whole_term else f"the argument of {expression.text}"
            inner = Expression(text, node)
            if not inner.calls(*LEARNING):
                yield inner, _TERM_MARGIN
    for name in parsed.offset_variables:
        if columns.holds_numbers(table[name]):
            yield Expression(name, Column(name)), np.inf


def _unlearnt(node: Node) -> Node:
    """`x` from `poly(scale(x), 2)` or `I(x^2)`: it has the units that the user knows."""
    while isinstance(node, Call) and (node.function in (*LEARNING, "I") or _is_power(node)):
        node = node.arguments[0]
    return node


def _is_power(node: Node) -> bool:
    match node:
        case Call("^", (_, Constant(float(exponent)))):
            return exponent > 1
    return False
