"""Coefficients as rate ratios or odds ratios, with their intervals."""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core.columns import check_level
from cfgeo._fit.fitted import Fitted
from cfgeo._formula import FittedFormula
from cfgeo._formula.functions import BASES
from cfgeo._formula.syntax import Call, is_call
from cfgeo._report.tables import coefficient_table
from cfgeo.errors import LONG_LIST, InputError, either, some

_OF_LINKS = {"logit": "odds ratio", "cloglog": "hazard ratio"}


def ratio_table(fitted: Fitted, step: Mapping[str, float] | None = None, level: float = 0.95) -> pd.DataFrame:
    """See `Model.ratios`."""
    reach = special.ndtri((1 + check_level(level)) / 2)
    parts = {name: part for name, part in (fitted.parts or {"": fitted}).items() if kind_of_ratio(part)}
    if not parts:
        raise InputError(
            f"Under the {fitted.family.link_name} link a coefficient is no logarithm of a ratio. Use the "
            + either("coefficients or effects().", "coefficients.")
        )
    steps = _checked(step, [name for part in parts.values() for name in _contrasts(part.formula)])
    tables = {name: _of_part(part, steps, reach) for name, part in parts.items()}
    return pd.concat(tables, names=["part"]) if fitted.parts else tables[""]


def kind_of_ratio(fitted: Fitted) -> str | None:
    """What the exponential of an ordinary model's coefficient is, if it is anything."""
    family = fitted.family
    if family.link_name == "log":
        if not family.is_proportional:
            return "ratio of untruncated means"
        return "rate ratio" if fitted.formula.has_offset or family.is_count else "ratio of means"
    response = fitted.formula.parsed.response.node
    is_logged = isinstance(response, Call) and response.function == "log" and len(response.arguments) == 1
    if family.link_name == "identity" and is_logged and not response.options:  # type: ignore[union-attr]
        return "ratio of geometric means"
    return _OF_LINKS.get(family.link_name)


def _of_part(fitted: Fitted, steps: Mapping[str, float], reach: float) -> pd.DataFrame:
    rows = coefficient_table(fitted).loc[_contrasts(fitted.formula)]
    step = np.array([steps.get(name, 1.0) for name in rows.index], dtype=float)
    centre = rows["estimate"] * step
    margin = reach * rows["se"] * np.abs(step)
    with np.errstate(over="ignore"):
        ratios = {"ratio": np.exp(centre), "lower": np.exp(centre - margin), "upper": np.exp(centre + margin)}
    return pd.DataFrame(ratios | {"p": rows["p"], "step": step, "kind": kind_of_ratio(fitted)})


def _contrasts(formula: FittedFormula) -> list[str]:
    """The coefficients that compare two values. A baseline does not, and nor does one piece of a curve."""
    compares: list[bool] = []
    for block in formula.blocks:
        factors = [(formula.encodings[i], reduced) for i, reduced in block]
        is_baseline = all(factor.levels is not None and not reduced for factor, reduced in factors)
        is_curve = any(is_call(factor.expression.node, *BASES) for factor, _ in factors)
        width = math.prod(len(factor.names(reduced)) for factor, reduced in factors)
        compares += [not (is_baseline or is_curve)] * width
    return [name for name, kept in zip(formula.coefficient_names, compares, strict=False) if kept]


def _checked(step: Mapping[str, float] | None, terms: list[str]) -> Mapping[str, float]:
    if step is not None and not isinstance(step, Mapping):
        raise InputError(f"step must map a term to a number, as in {{'income': 1000}}, not {step!r}.")
    for name, size in (step or {}).items():
        if name not in terms:
            raise InputError(f"There is no ratio for {name!r}. The terms are: {some(terms, LONG_LIST) or 'none'}.")
        if not isinstance(size, Real) or not 0 < abs(size) < np.inf:
            raise InputError(f"The step of {name} must be a finite number other than 0, not {size!r}.")
    return step or {}
