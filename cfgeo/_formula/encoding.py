"""How one factor of a formula becomes columns, and what it keeps from the training rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._formula import columns
from cfgeo._formula.columns import Level
from cfgeo._formula.evaluate import evaluate, require_finite
from cfgeo._formula.functions import BASES, Array
from cfgeo._formula.notices import warn_once
from cfgeo._formula.syntax import Call, Column, Expression, is_call
from cfgeo._formula.terms import MAX_COLUMNS
from cfgeo.errors import InputError, some

MAX_IMPLICIT_LEVELS = 50  # text with more values is more likely an identifier than a category


@dataclass(frozen=True)
class Encoding:
    """A fitted factor: categories if it has `levels` (the baseline first), otherwise `width` numeric columns."""

    expression: Expression
    states: list[list[float]]
    levels: list[Level] | None = None
    width: int = 1

    @property
    def source(self) -> Expression:
        """The expression without any `factor()` around it."""
        return _source(self.expression)

    def names(self, reduced: bool) -> list[str]:
        text = self.expression.text
        if self.levels is not None:
            return [f"{text}[{'T.' if reduced else ''}{level}]" for level in self.levels[reduced:]]
        return [f"{text}[{i + 1}]" for i in range(self.width)] if is_call(self.expression.node, *BASES) else [text]

    def numbers(self, table: pd.DataFrame) -> Array:
        """`(n, width)`."""
        return evaluate(self.expression, table, self.states).reshape(len(table), self.width)

    def codes(self, table: pd.DataFrame, strict: bool, excused: NDArray[np.bool_]) -> NDArray[np.intp]:
        """Positions in `levels`, and -1 where missing or unseen. See `FittedFormula.design` for the arguments."""
        codes, found = columns.categories(_values(self.source, table, self.states))
        known = {columns.key(level): i for i, level in enumerate(self.levels or ())}
        positions = np.array([*(known.get(columns.key(level), -1) for level in found), -1])[codes]
        unseen = (positions < 0) & (codes >= 0) & ~excused
        if unseen.any():
            names = [repr(found[code]) for code in np.unique(codes[unseen])]
            problem = f"Column {self.source.text!r} has categories that the model was not fitted to: {some(names)}."
            if strict:
                fitted = some([repr(level) for level in self.levels or ()], limit=10)
                raise InputError(f"{problem} Recode them as one of {fitted}, or set them to missing.")
            warn_once(f"{problem} What depends on them is left empty.", ("unseen", self.source.text))
        return positions


def learn(expression: Expression, table: pd.DataFrame, follows_r: bool) -> Encoding:
    """Fit a factor to rows that have no missing values."""
    states: list[list[float]] = []
    node = expression.node
    if isinstance(node, Call) and node.function == "factor":
        values = _values(_source(expression), table, states, learn=True)
        return Encoding(
            expression, states, _levels(expression.text, columns.levels(values, follows_r), **dict(node.options))
        )
    if isinstance(node, Column) and not columns.holds_numbers(table[node.name]):
        _check_implicit(table[node.name])
        return Encoding(expression, states, _levels(expression.text, columns.levels(table[node.name], follows_r)))
    numbers = evaluate(expression, table, states, learn=True)
    require_finite(numbers, expression.text, table.index)
    return Encoding(expression, states, width=numbers.size // len(table))


def _source(expression: Expression) -> Expression:
    node = expression.node
    if not (isinstance(node, Call) and node.function == "factor"):
        return expression
    inner = node.arguments[0]
    return Expression(inner.name if isinstance(inner, Column) else expression.text, inner)


def _values(source: Expression, table: pd.DataFrame, states: list[list[float]], learn: bool = False) -> Any:
    if isinstance(source.node, Column):
        return table[source.node.name]
    values = evaluate(source, table, states, learn)
    if learn:
        require_finite(values, source.text, table.index)
    return values


def _check_implicit(column: pd.Series) -> None:
    """Text becomes categories without `factor()` only where that is plainly what was meant."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    columns.check_plain(column)
    levels = columns.categories(column)[1]
    name = column.name
    if columns.look_numeric(levels):
        words = [repr(level) for level in levels if not columns.look_numeric([level])]
        among = f", among them {some(words)}" if words else f", such as {levels[0]!r}"
        raise InputError(
            f"Column {name!r} holds numbers stored as text{among}. "
            + columns.CONVERT_OR_WRITE
            + f" as.numeric({name}) for a number or factor({name}) for categories."
        )
    if len(levels) > MAX_IMPLICIT_LEVELS:
        raise InputError(
            f"Column {name!r} is text with {len(levels):,} different values. Write factor({name}) if each is meant "
            "to get its own coefficient."
        )


def _levels(text: str, distinct: list[Level], ref: Any = None, levels: Any = None) -> list[Level]:
    if len(distinct) > MAX_COLUMNS:
        raise InputError(f"{text} has {len(distinct):,} categories; the limit is {MAX_COLUMNS}. Group them.")
    found = {columns.key(level): level for level in distinct}
    if len(found) < 2:
        raise InputError(f"{text} is constant: every row is {distinct[0]!r}. Remove the term.")
    order = list(found)
    if levels is not None:
        order = [columns.key(level) for level in (levels if isinstance(levels, tuple) else (levels,))]
        if unlisted := [repr(level) for key, level in found.items() if key not in order]:
            raise InputError(f"The levels of {text} leave out {some(unlisted)}. Add them.")
    if ref is not None:
        if columns.key(ref) not in found:
            raise InputError(f"The baseline of {text} does not occur. Choose one of: {some(distinct, limit=10)}.")
        order.insert(0, columns.key(ref))
    return [found[key] for key in dict.fromkeys(order) if key in found]
