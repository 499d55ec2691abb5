"""A formula fitted to training rows, which builds the same design columns for any other rows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._formula import columns, contrasts, encoding, ranges, response
from cfgeo._formula.columns import Level
from cfgeo._formula.contrasts import Block
from cfgeo._formula.curves import By, FittedCurve
from cfgeo._formula.encoding import Encoding
from cfgeo._formula.evaluate import evaluate
from cfgeo._formula.functions import Array
from cfgeo._formula.groups import KnownGroups
from cfgeo._formula.notices import warn_once
from cfgeo._formula.penalised import Curve
from cfgeo._formula.ranges import Range
from cfgeo._formula.syntax import Column, Expression
from cfgeo._formula.terms import MAX_COLUMNS, Formula, parse
from cfgeo.errors import InputError


@dataclass(frozen=True)
class FittedFormula:
    """A row's design depends on that row alone: all that is learnt from other rows is held here.

    The columns are those of the `blocks`, then the plain ones of the `curves`, and last their penalised ones.
    """

    parsed: Formula
    encodings: tuple[Encoding, ...]  # of `parsed.covariates`
    blocks: tuple[Block, ...]
    outcomes: list[Level] | None  # the failure and the success, for a binary response given as categories
    categorical: dict[str, list[Level]]  # the columns that hold categories, with their levels
    ranges: tuple[Range, ...] = ()  # not in the state: a model file holds the rows that they come from
    groups: tuple[KnownGroups, ...] = ()
    curves: tuple[FittedCurve, ...] = ()

    @classmethod
    def learn(cls, parsed: Formula, table: pd.DataFrame, outcomes: list[Level] | None = None) -> Self:
        """Fit to rows that have no missing values."""
        _require_numbers(parsed, table)
        encodings = tuple(encoding.learn(factor, table, parsed.follows_r) for factor in parsed.covariates)
        compared = {name for factor in parsed.covariates if not factor.calls("as.numeric") for name in factor.variables}
        categorical = {
            name: columns.levels(table[name], parsed.follows_r)
            for name in parsed.variables
            if name in compared and not columns.holds_numbers(table[name])
        }
        categorical |= {e.source.text: e.levels for e in encodings if e.levels and isinstance(e.source.node, Column)}
        groups = tuple(KnownGroups.learn(term, table) for term in parsed.groups)
        fitted = cls(parsed, encodings, _blocks(parsed, encodings), outcomes, categorical, groups=groups)
        fitted = replace(fitted, curves=tuple(fitted._learn_curve(term, table) for term in parsed.curves))
        fitted._check_columns()
        return fitted.with_ranges(table)

    def with_ranges(self, table: pd.DataFrame) -> Self:
        """The formula with the ranges of its columns and terms over the fitted rows."""
        return replace(self, ranges=ranges.learn(self.parsed, self.encodings, table))

    @property
    def variables(self) -> list[str]:
        return self.parsed.variables

    @property
    def offset_variables(self) -> list[str]:
        return self.parsed.offset_variables

    @property
    def has_offset(self) -> bool:
        return bool(self.parsed.offsets)

    @property
    def response_name(self) -> str:
        return self.parsed.response.text

    @property
    def term_names(self) -> list[str]:
        """Of every column of the design."""
        penalised = [f"{name}[{i + 1}]" for name, span in self.penalised_columns.items() for i in range(len(span))]
        return self.coefficient_names + penalised

    @property
    def penalised_columns(self) -> dict[str, range]:
        """The columns of each spline, by its name."""
        start = self._width() - sum(curve.width for curve in self.curves)
        spans = {}
        for curve in self.curves:
            for name, spline in zip(curve.names, curve.splines, strict=True):
                spans[name] = range(start, start + spline.width)
                start += spline.width
        return spans

    @property
    def coefficient_names(self) -> list[str]:
        """Of the columns without a penalty, which come first."""
        of_blocks = [
            ":".join(names) or "Intercept"
            for block in self.blocks
            for names in itertools.product(*(self.encodings[i].names(reduced) for i, reduced in block))
        ]
        return of_blocks + [name for curve in self.curves for name in curve.plain_names]

    @property
    def variables_by_column(self) -> list[frozenset[str]]:
        """What each column of the design is made of."""
        made_of = []
        for block in self.blocks:
            used = frozenset(name for i, _ in block for name in self.encodings[i].expression.variables)
            made_of += [used] * math.prod(len(self.encodings[i].names(reduced)) for i, reduced in block)
        made_of += [curve.variables for curve in self.curves for _ in curve.plain]
        return made_of + [curve.variables for curve in self.curves for _ in range(curve.width)]

    @property
    def source_levels(self) -> dict[str, list[Level]]:
        """The `categorical` columns, and some levels of those that name groups: enough to pick a raster's legend."""
        of_groups = {
            key.text: levels[:MAX_COLUMNS]
            for known in self.groups
            for key, levels in zip(known.term.keys, known.levels, strict=True)
            if key.text in self.parsed.group_variables
        }
        return of_groups | self.categorical

    def encoding_of(self, expression: Expression) -> Encoding:
        """Of one of `parsed.covariates`."""
        return self.encodings[self._position(expression)]

    def numbers(self, expression: Expression, table: pd.DataFrame) -> Array:
        """The values of one of `parsed.quantities`."""
        return self.encoding_of(expression).numbers(table)[:, 0]

    def observed(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """The response (a proportion under `cbind`) and the trials (otherwise 1), NaN where missing."""
        return response.observed(self.parsed, table, self.outcomes)

    def offset(self, table: pd.DataFrame) -> Array | None:
        return total_offset(self.parsed, table) if self.has_offset else None

    def design(self, table: pd.DataFrame, strict: bool = True, excused: NDArray[np.bool_] | None = None) -> Array:
        """The design matrix. A row is all NaN where a value is missing or a term is not finite.

        An unseen category is an error if `strict`, and otherwise NaN with a warning. The `excused` rows draw neither.
        """
        values: list[NDArray[Any]] = []
        unusable = np.zeros(len(table), dtype=bool)
        excused = unusable.copy() if excused is None else excused
        for factor in self.encodings:
            if factor.levels is None:
                values.append(factor.numbers(table))
                unusable |= _not_finite(factor, values[-1], table, excused)
            else:
                values.append(factor.codes(table, strict, excused))
                unusable |= values[-1] < 0
        design = np.zeros((len(table), self._width()))
        filled = 0
        with np.errstate(all="ignore"):
            for block in self.blocks:
                parts = [self._columns(i, values[i], reduced) for i, reduced in block]
                product = reduce(_row_products, parts) if parts else np.ones((1, 1))
                design[:, filled : filled + product.shape[1]] = product
                filled += product.shape[1]
            self._fill_curves(values, design[:, filled:])
        design[unusable] = np.nan
        return design

    def to_state(self) -> dict[str, Any]:
        return {
            "text": self.parsed.text,
            "follows_r": self.parsed.follows_r,
            "factors": [{"states": e.states, "levels": e.levels, "width": e.width} for e in self.encodings],
            "outcomes": self.outcomes,
            "categorical": [[name, levels] for name, levels in self.categorical.items()],
            "term_names": self.term_names,
            "groups": [known.to_state() for known in self.groups],
            "curves": [curve.to_state() for curve in self.curves],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild from untrusted plain data. The text goes through the allowlist again, and nothing is relearnt."""
        parsed = saved_formula(state)
        encodings = tuple(
            Encoding(factor, _checked_states(saved["states"]), _checked_levels(saved["levels"]), int(saved["width"]))
            for factor, saved in zip(parsed.covariates, state["factors"], strict=True)
        )
        categorical = {str(name): list(levels) for name, levels in state["categorical"]}
        outcomes = _checked_levels(state["outcomes"])
        groups = tuple(
            itertools.starmap(KnownGroups.from_state, zip(parsed.groups, state.get("groups", ()), strict=True))
        )
        fitted = cls(parsed, encodings, _blocks(parsed, encodings), outcomes, categorical, groups=groups)
        saved_curves = zip(parsed.curves, state.get("curves", ()), strict=True)
        curves = (FittedCurve.from_state(term, fitted._levels_of(term), saved) for term, saved in saved_curves)
        fitted = replace(fitted, curves=tuple(curves))
        fitted._check_columns()
        if fitted.term_names != state["term_names"]:
            raise ValueError("the formula does not give the saved terms")
        blank = pd.DataFrame(np.nan, index=[0], columns=parsed.variables)
        fitted.design(blank)  # fails if a state is missing or has the wrong size
        return fitted

    def _position(self, expression: Expression) -> int:
        return [e.expression.node for e in self.encodings].index(expression.node)

    def _levels_of(self, term: Curve) -> list[Level] | None:
        return None if term.by is None else self.encoding_of(term.by).levels

    def _learn_curve(self, term: Curve, table: pd.DataFrame) -> FittedCurve:
        """Each category's curve has a level of its own, unless a group term gives it one. The baseline's is 0."""
        levels = self._levels_of(term)
        by: By = None
        means = range(0)
        if term.by is not None and levels is None:
            by = self.numbers(term.by, table)
            means = range(1)
        elif term.by is not None and levels is not None:
            factor = self.encoding_of(term.by)
            by = factor.codes(table, True, np.zeros(len(table), bool))
            grouped = [[key.node for key in other.keys] for other in self.parsed.groups if other.slope is None]
            if [factor.source.node] not in grouped:
                means = range(() in self.parsed.terms, len(levels))
        return FittedCurve.learn(term, levels, self.numbers(term.x, table), by, means)

    def _fill_curves(self, values: Sequence[NDArray[Any]], out: Array) -> None:
        widths = [*(len(curve.plain) for curve in self.curves), *(curve.width for curve in self.curves)]
        parts = np.split(out, np.cumsum(widths, dtype=int)[:-1], axis=1)
        for i, curve in enumerate(self.curves):
            x = values[self._position(curve.term.x)].ravel()
            by = None if curve.term.by is None else values[self._position(curve.term.by)].ravel()
            curve.fill(x, by, parts[i], parts[len(self.curves) + i])

    def _columns(self, factor: int, values: NDArray[Any], reduced: bool) -> NDArray[Any]:
        levels = self.encodings[factor].levels
        return values if levels is None else values[:, None] == np.arange(int(reduced), len(levels))

    def _width(self) -> int:
        sizes = [e.width if e.levels is None else len(e.levels) for e in self.encodings]
        of_curves = sum(len(curve.plain) + curve.width for curve in self.curves)
        return of_curves + sum(math.prod(sizes[i] - reduced for i, reduced in block) for block in self.blocks)

    def _check_columns(self) -> None:
        if self._width() > MAX_COLUMNS or any(not 0 < e.width <= MAX_COLUMNS for e in self.encodings):
            cure = " Give the curves a smaller k, or fewer categories." if self.curves else ""
            raise InputError(f"The formula gives {self._width():,} coefficients; the limit is {MAX_COLUMNS}.{cure}")
        names = pd.Index(self.term_names)
        if names.has_duplicates:
            raise InputError(f"Two terms would both be called {names[names.duplicated()][0]!r}. Rename the column.")


def saved_formula(state: dict[str, Any]) -> Formula:
    """The formula of a state, with the meaning that it was fitted with. Format 1 has no entry for that."""
    return parse(state["text"], bool(state.get("follows_r", False)))


def total_offset(formula: Formula, table: pd.DataFrame) -> Array:
    with np.errstate(all="ignore"):
        return sum((evaluate(offset, table) for offset in formula.offsets), np.zeros(len(table)))


def _require_numbers(formula: Formula, table: pd.DataFrame) -> None:
    for name, x in formula.quantities:
        if isinstance(x.node, Column) and not columns.holds_numbers(table[x.node.name]):
            columns.check_plain(table[x.node.name])
            raise InputError(
                f"{name} needs numbers, and column {x.text!r} holds text or categories. Write as.numeric({x.text}) "
                f"for numbers stored as text, and {x.text} or (1 | {x.text}) for categories."
            )


def _blocks(formula: Formula, encodings: Sequence[Encoding]) -> tuple[Block, ...]:
    categorical = {i for i, factor in enumerate(encodings) if factor.levels is not None}
    return contrasts.blocks(formula.terms, categorical, formula.follows_r)


def _row_products(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def _not_finite(factor: Encoding, values: Array, table: pd.DataFrame, excused: NDArray[np.bool_]) -> NDArray[np.bool_]:
    bad = np.asarray(~np.isfinite(values).all(axis=1))
    if bad.any() and table.loc[bad & ~excused, factor.expression.variables].notna().all(axis=1).any():
        warn_once(f"{factor.expression.text} is infinite or undefined in some rows. What depends on it is left empty.")
    return bad


def _checked_states(states: Any) -> list[list[float]]:
    checked = [[float(value) for value in state] for state in states]
    if not all(state and np.isfinite(state).all() for state in checked):
        raise ValueError("a term has lost what it learnt from the training rows")
    return checked


def _checked_levels(levels: Any) -> list[Level] | None:
    if levels is not None and not (len(levels) > 1 and all(isinstance(level, Level) for level in levels)):
        raise ValueError("a list of categories is malformed")
    return levels
