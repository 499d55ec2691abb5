"""Interpret an expression over the rows of a table."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._formula import columns
from cfgeo._formula.functions import FUNCTIONS, LEARNING, Array
from cfgeo._formula.syntax import Call, Column, Constant, Expression, Node
from cfgeo.errors import InputError, name_rows

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "%": np.mod,
    "//": np.floor_divide, "negative": np.negative,
}  # fmt: skip
_LOGIC: dict[str, Callable[..., Any]] = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
    "!": np.logical_not,
    "&": lambda *values: reduce(np.logical_and, values),
    "|": lambda *values: reduce(np.logical_or, values),
}  # fmt: skip


def evaluate(
    expression: Expression, table: pd.DataFrame, states: list[list[float]] | None = None, learn: bool = False
) -> Array:
    """The values per row, `(n,)`, or `(n, k)` for a basis. Missing values give NaN.

    `states` holds what each `scale`, `poly` or `bs` has learnt, in the order of evaluation; `learn` fills it.
    """
    with np.errstate(all="ignore"):
        return _Evaluator(expression.text, table, [] if states is None else states, learn).rows(expression.node)


def require_finite(values: Array, text: str, index: pd.Index) -> None:
    if np.isfinite(values).all():
        return
    bad = ~np.isfinite(values.reshape(len(index), -1)).all(axis=1)
    cure = "For the log of a column with zeros, use log1p()." if "log" in text else "Correct or remove those rows."
    raise InputError(f"{text} is infinite or undefined in {name_rows(index, bad)}. {cure}")


class _Evaluator:
    def __init__(self, text: str, table: pd.DataFrame, states: list[list[float]], learn: bool) -> None:
        self.text = text
        self.table = table
        self.states = states
        self.learn = learn
        self.states_used = 0

    def rows(self, node: Node) -> Array:
        values = np.asarray(self._value(node), dtype=np.float64)
        return values if values.ndim else np.full(len(self.table), values)

    def _value(self, node: Node) -> Any:
        match node:
            case Column(name):
                return columns.numbers(self.table[name])
            case Constant(float(value) | bool(value)):
                return np.float64(value)
            case Call("as.numeric", (Column(name),)):
                return columns.numbers(self.table[name], from_text=True)
            case Call("==" | "!=", (Column(name), Constant(str(word))) | (Constant(str(word)), Column(name))):
                found = self._is_among(self.table[name], (word,))
                return found if node.function == "==" else 1 - found
            case Call("in", (inner,), ((_, values),)):
                return self._is_among(self.table[inner.name] if isinstance(inner, Column) else self.rows(inner), values)
            case Call(function) if function in LEARNING:
                return self._learnt(node)
            case Call(function, arguments) if function in _LOGIC:
                operands = [self._value(argument) for argument in arguments]
                missing = reduce(np.logical_or, map(np.isnan, operands))
                return np.where(missing, np.nan, _LOGIC[function](*operands))
            case Call(function, arguments):
                operands = [self._value(argument) for argument in arguments]
                return self._apply(_ARITHMETIC.get(function) or FUNCTIONS[function], operands, node)
        raise InputError(f"In {self.text}, text or a list stands where a number must. Put column names in backticks.")

    def _is_among(self, values: pd.Series | Array, wanted: tuple[Any, ...]) -> Array:
        codes, levels = columns.categories(values)
        keys = {columns.key(value) for value in wanted}
        return np.array([*(columns.key(level) in keys for level in levels), np.nan])[codes]

    def _learnt(self, call: Call) -> Array:
        values = self.rows(call.arguments[0])
        if self.learn:
            require_finite(values, self.text, self.table.index)
            self.states.append([])
        state = self.states[self.states_used]
        self.states_used += 1
        return self._apply(LEARNING[call.function], [state, values], call)

    def _apply(self, function: Callable[..., Array], arguments: list[Any], call: Call) -> Array:
        try:
            return function(*arguments, **dict(call.options))
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.text} cannot be computed: {error}.") from None
