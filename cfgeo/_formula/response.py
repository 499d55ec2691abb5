"""The left-hand side of a formula: numbers, two categories, or successes and failures."""

import numpy as np
import pandas as pd

from cfgeo._formula import columns
from cfgeo._formula.columns import Level
from cfgeo._formula.evaluate import evaluate
from cfgeo._formula.functions import Array
from cfgeo._formula.syntax import Call, Column, Expression, Node
from cfgeo._formula.terms import Formula
from cfgeo.errors import InputError, some


def outcome_levels(formula: Formula, table: pd.DataFrame) -> list[Level] | None:
    """The failure and the success of a binary response given as text or categories; None for numbers."""
    node = _unwrapped(formula.response.node)
    if not isinstance(node, Column):
        return None
    column = table[node.name]
    if node is formula.response.node and columns.holds_numbers(column):
        return None
    columns.check_plain(column)
    levels = columns.levels(column, formula.follows_r)
    if len(levels) != 2:
        raise InputError(
            f"A binomial response given as categories needs exactly two, but {node.name!r} has {len(levels):,}: "
            f"{some(levels)}. Name the success, as in I({node.name} == 'yes'), or convert the column to numbers."
        )
    return levels


def observed(formula: Formula, table: pd.DataFrame, levels: list[Level] | None) -> tuple[Array, Array]:
    """The response and the trials. Under `cbind` the response is the proportion; otherwise the trials are 1."""
    response = formula.response
    columns.require(table, response.variables)
    if formula.has_trials:
        successes, failures = counts(formula, table)
        with np.errstate(all="ignore"):
            return successes / (successes + failures), successes + failures
    node = _unwrapped(response.node)
    if levels is None or not isinstance(node, Column):
        return evaluate(Expression(response.text, node), table), np.ones(len(table))
    codes, found = columns.categories(table[node.name])
    outcomes = {columns.key(level): float(i) for i, level in enumerate(levels)}
    if unseen := [level for level in found if columns.key(level) not in outcomes]:
        raise InputError(f"The response {node.name!r} must be {levels[0]!r} or {levels[1]!r}, not {some(unseen)}.")
    return np.array([*(outcomes[columns.key(level)] for level in found), np.nan])[codes], np.ones(len(table))


def counts(formula: Formula, table: pd.DataFrame) -> tuple[Array, Array]:
    """The two arguments of `cbind`."""
    successes, failures = (evaluate(Expression(formula.response.text, node), table) for node in _arguments(formula))
    return successes, failures


def trials(formula: Formula, table: pd.DataFrame) -> Array | None:
    """The trials of new rows, if they hold them. `cbind(k, n - k)` needs only `n`."""
    if not formula.has_trials:
        return None
    successes, failures = _arguments(formula)
    if isinstance(failures, Call) and failures.function == "-" and failures.arguments[1] == successes:
        total = Expression(formula.response.text, failures.arguments[0])
    else:
        total = Expression(formula.response.text, Call("+", (successes, failures)))
    return evaluate(total, table) if set(total.variables) <= set(table.columns) else None


def _arguments(formula: Formula) -> tuple[Node, ...]:
    node = formula.response.node
    return node.arguments if isinstance(node, Call) else ()


def _unwrapped(node: Node) -> Node:
    return node.arguments[0] if isinstance(node, Call) and node.function == "factor" else node
