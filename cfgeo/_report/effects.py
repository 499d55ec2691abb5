"""How the linear predictor changes with one variable: differences between rows of the design, times `beta`."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.columns import check_level
from cfgeo._fit.fitted import Fitted
from cfgeo._formula import FittedFormula, columns
from cfgeo._formula.notices import Notices
from cfgeo._formula.syntax import Column, is_call, walk
from cfgeo._formula.terms import MAX_COLUMNS
from cfgeo._report.parts import NoSuchTerm, of_parts
from cfgeo.errors import LONG_LIST, InputError, some

RESULTS = ("effect", "sd", "lower", "upper")

_POINTS = 100  # enough to draw any curve smoothly
_QUANTILES = (0.1, 0.5, 0.9)  # a low, a typical and a high value of a number that the variable interacts with
_MOST_AVERAGED = 4_000  # values; beyond, as many quantiles stand in for them


def effect_variables(formula: FittedFormula) -> list[str]:
    """The variables that have an effect, in the order of the formula's terms."""
    used = frozenset().union(*formula.variables_by_column)
    return [name for name in formula.variables if name in used]


def effect_table(fitted: Fitted, name: str, at: Any = None, level: float = 0.95) -> pd.DataFrame:
    """See `Model.effects`."""
    if fitted.parts:
        return pd.concat(of_parts(fitted, lambda part: effect_table(part, name, at, level)), names=["part"])
    reach = special.ndtri((1 + check_level(level)) / 2)
    formula = fitted.formula
    name = variable_named(formula, name)
    rows = fitted.term_rows[0]
    others = partners(formula, name)
    choices = [_typical(formula, rows[other]) for other in others]
    if math.prod(map(len, choices)) > MAX_COLUMNS:
        raise InputError(f"{name} interacts with too many others ({some(others)}) to list its effects. Use predict.")
    estimate = fitted.fit.estimate
    # A straight line agrees with its coefficient's t interval. A curve's bends keep their posterior variance.
    fixed = fitted.problem.fixed
    widening = np.ones(len(estimate.beta))
    widening[fixed] = (estimate.se / np.sqrt(np.diag(estimate.cov)))[fixed]
    tables = []
    with Notices().kept():
        for values in itertools.product(*choices):
            held = dict(zip(others, values, strict=True))
            column = rows[name][_matching(formula, rows, held)]
            if column.empty:
                continue
            shown, contrast = _contrasts(formula, rows.iloc[:1].assign(**held), column, at)
            effect = contrast @ estimate.beta
            contrast *= widening
            sd = np.sqrt(np.maximum(((contrast @ estimate.cov) * contrast).sum(axis=1), 0))
            labels = {column_of(key): value for key, value in ({name: shown} | held).items()}
            results = (effect, sd, effect - reach * sd, effect + reach * sd)
            tables.append(pd.DataFrame(labels | dict(zip(RESULTS, results, strict=True))))
    return pd.concat(tables, ignore_index=True)


def column_of(variable: str) -> str:
    """Its name in the table of effects."""
    return f"{variable}_value" if variable in RESULTS else variable


def variable_named(formula: FittedFormula, name: str) -> str:
    """The variable itself, or the one in a term such as `s(log(x))`."""
    offered = effect_variables(formula)
    terms = [(part.text, part) for part in formula.parsed.covariates]
    terms += [(curve.name, curve.x) for curve in formula.parsed.curves]
    terms += [(slope.name, slope.x) for slope in formula.parsed.slopes]
    aliases = {text: part.variables[0] for text, part in terms if len(part.variables) == 1}
    for candidate in (name, aliases.get(str(name))):
        if isinstance(candidate, str) and candidate in offered:
            return candidate
    if any(name in key.variables for key in formula.parsed.keys):
        raise NoSuchTerm(f"{name!r} names groups. For their effects, use model.groups({name!r}).")
    cure = f"Choose from: {some(offered, LONG_LIST)}." if offered else "It has no covariates."
    raise NoSuchTerm(f"The model has no effect of {name!r}. {cure}")


def partners(formula: FittedFormula, name: str) -> list[str]:
    """The variables that the effect of `name` depends on."""
    together = frozenset().union(*(used for used in formula.variables_by_column if name in used))
    return [other for other in formula.variables if other in together and other != name]


def is_category(formula: FittedFormula, name: str) -> bool:
    return name in formula.categorical


def is_logged(formula: FittedFormula, name: str) -> bool:
    """Whether the formula takes the variable's logarithm, so that it is positive and best seen on a log axis."""
    nodes = (node for part in formula.parsed.covariates for node in walk(part.node))
    return any(is_call(node, "log", "log2", "log10") and list(walk(node))[1:] == [Column(name)] for node in nodes)


def _typical(formula: FittedFormula, column: pd.Series) -> list[Any]:
    if is_category(formula, str(column.name)):
        return formula.categorical[str(column.name)]
    values = columns.numbers(column, from_text=True)
    distinct = np.unique(values)
    if len(distinct) > len(_QUANTILES):
        distinct = np.unique(np.quantile(values, _QUANTILES, method="nearest"))
    return list(distinct)


def _matching(formula: FittedFormula, rows: pd.DataFrame, held: dict[str, Any]) -> Any:
    """Which rows are in the categories that are `held`."""
    matching = np.ones(len(rows), bool)
    for name, value in held.items():
        if is_category(formula, name):
            codes, found = columns.categories(rows[name])
            matching &= np.array([columns.key(level) == columns.key(value) for level in found])[codes]
    return matching


def _contrasts(formula: FittedFormula, row: pd.DataFrame, column: pd.Series, at: Any) -> tuple[Any, Array]:
    """The values to show, and their design less that of the baseline or of the average. The rest is as in `row`."""
    name = str(column.name)

    def design(values: Any) -> Array:
        return formula.design(row.iloc[np.zeros(len(values), int)].assign(**{name: values}))

    if at is not None and (np.ndim(at) > 1 or not np.size(at)):
        raise InputError(f"at must be a value of {name} or a list of them.")
    given = None if at is None else pd.Series(at if np.ndim(at) else [at], name="at")
    if is_category(formula, name):
        levels = formula.categorical[name]
        shown: Any = levels if given is None else given.tolist()
        return shown, design(shown) - design(levels[:1])
    fitted = np.sort(columns.numbers(column, from_text=True))
    shown = _along(formula, name, fitted) if given is None else columns.numbers(given)
    starts = np.linspace(0, len(fitted), min(len(fitted), _MOST_AVERAGED) + 1).astype(int)
    sizes = np.diff(starts)
    typical = fitted[starts[:-1] + sizes // 2]
    return shown, design(shown) - np.average(design(typical), axis=0, weights=sizes)


def _along(formula: FittedFormula, name: str, fitted: Array) -> Array:
    """Evenly spaced values, or fitted ones where others might make a category that the fit has not seen."""
    if any(encoding.levels and name in encoding.expression.variables for encoding in formula.encodings):
        return np.unique(np.quantile(np.unique(fitted), np.linspace(0, 1, _POINTS), method="nearest"))
    spaced: Any = np.geomspace if is_logged(formula, name) and fitted[0] > 0 else np.linspace
    return np.asarray(spaced(fitted[0], fitted[-1], _POINTS))
