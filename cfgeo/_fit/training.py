"""From a table and a formula to the plain arrays of a fit: which rows are used, and why others are not."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, compact
from cfgeo._core.degenerate import MIN_ROWS, check_rows
from cfgeo._core.families import Family
from cfgeo._core.types import Problem
from cfgeo._fit import timing
from cfgeo._fit.requests import requests_of, term_inputs
from cfgeo._fit.screening import without_repeated_lines
from cfgeo._fit.slips import class_codes, missing_values, offsets
from cfgeo._fit.term_checks import refuse_bad_terms, warn_of_doubtful_terms
from cfgeo._formula import FittedFormula, Formula, columns, response
from cfgeo._formula.columns import Level
from cfgeo._formula.design import total_offset
from cfgeo._formula.evaluate import require_finite
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import InputError, name_rows, option, warn

Flags = NDArray[np.bool_]

_ROUNDING = 1e-6  # a count that was stored as a proportion comes back within this of a whole number


@dataclass(frozen=True)
class Training:
    """What was made of the input rows."""

    formula: FittedFormula
    problem: Problem
    used: Flags  # over the input rows
    left_out: dict[str, int]  # the number of rows for each reason
    time: TimeAxis | None = None  # with the span of the fitted rows


class Selection:
    """The rows still in use. A row is counted under the first reason that leaves it out."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self.used = np.ones(len(index), dtype=bool)
        self.left_out: dict[str, int] = {}
        self.notes: list[str] = []

    def leave_out(self, rows: Flags, reason: str) -> None:
        rows = rows & self.used
        if rows.any():
            self.used &= ~rows
            self.left_out[reason] = int(rows.sum())
            self.notes.append(f"{rows.sum():,} with {reason} ({name_rows(self.index, rows)})")

    def refuse(self, rows: Flags, problem: str, cure: str) -> None:
        rows = rows & self.used
        if rows.any():
            raise InputError(f"{problem} in {name_rows(self.index, rows)}. " + cure)

    def leave_out_incomplete(
        self,
        table: pd.DataFrame,
        parsed: Formula,
        time: TimeAxis | None,
        times: Array | None,
        weights: Array | None,
        weights_column: str | None,
        quiet: bool,
    ) -> None:
        """Leave out the rows that lack their time, a value in `table`, or a positive weight."""
        if time is not None and times is not None:
            self.leave_out(np.isnan(times), f"missing {time.column}")
        for name in table.columns:
            self.leave_out(table[name].isna().to_numpy(), f"missing {name}")
        if not quiet:  # before any refusal that such a code may cause
            missing_values.warn_of_codes(parsed, table, weights, weights_column, self.used)
        if weights is not None:
            self.leave_out(np.isnan(weights), "missing weight")
            self.refuse((weights < 0) | np.isinf(weights), "The weight is negative or infinite", "Correct those rows.")
            self.leave_out(weights == 0, "weight 0")
        self.require_enough()

    def require_enough(self) -> None:
        if (count := self.used.sum()) < MIN_ROWS:
            reasons = f" Left out: {'; '.join(self.notes)}." if self.notes else ""
            raise InputError(f"Too few rows: {count} can be used, and a fit needs at least {MIN_ROWS}.{reasons}")

    def warn_of_left_out(self) -> None:
        if self.notes:
            counts = f"{(~self.used).sum():,} of {len(self.used):,}"
            warn(f"{counts} rows were left out of the fit: {'; '.join(self.notes)}.")

    def take(self, values: Any) -> Any:
        return values if not self.left_out else values[self.used]


def prepare(
    table: pd.DataFrame,
    xy: Array,
    parsed: Formula,
    family: Family,
    weights: Array | None,
    quiet: bool = False,
    weights_column: str | None = None,
    time: TimeAxis | None = None,
) -> Training:
    """Choose the usable rows, check the response against the family, and build the design."""
    refuse_misplaced_trials(parsed, family)
    times = None if time is None else time.of_rows(table)
    table = timing.for_formula(time, parsed, pd.DataFrame(table[parsed.all_variables]))
    rows = Selection(table.index)
    rows.leave_out(np.isnan(xy[:, 0]), "no geometry")
    rows.leave_out_incomplete(table, parsed, time, times, weights, weights_column, quiet)
    outcomes = response.outcome_levels(parsed, table) if family.is_proportion else None
    y, trials = checked_response(parsed, table, family, outcomes, rows)
    offset = checked_offset(parsed, table, family, y, rows)
    rows.require_enough()
    used = rows.take(table)
    if time is not None:
        times = np.array(rows.take(times))
        time = timing.settled(time, times, used.index, quiet)
    formula = FittedFormula.learn(parsed, used, outcomes)
    design = formula.design(used)
    require_finite(design, "A product of terms", used.index)
    formula, design = without_repeated_lines(formula, design)
    trials = compact(trials)
    offset = compact(rows.take(offset))
    total = compact(rows.take(trials if weights is None else trials * weights))
    problem = Problem(rows.take(xy), design, np.array(rows.take(y)), offset, total, family)
    problem = replace(problem, terms=requests_of(formula), inputs=term_inputs(formula, used))
    if times is not None:
        problem = timing.in_time(problem, times)
    refuse_bad_terms(formula, used, problem)
    check_rows(problem)
    if not quiet:
        warn_if_fractional(problem, rows.take(trials), parsed, used.index)
        offsets.warn_of_slips(parsed, used, problem)
        class_codes.warn_if_numeric(parsed, used, problem)
        warn_of_doubtful_terms(formula, used, problem)
        rows.warn_of_left_out()
    return Training(formula, problem, rows.used, rows.left_out, time)


def prior_weights(table: pd.DataFrame, weights: Any) -> Array | None:
    """One weight per row, from a column name, a Series (matched by index) or an array."""
    if weights is None:
        return None
    if isinstance(weights, str):
        columns.require(table, [weights], "It is to hold the weights.")
        return np.array(columns.numbers(table[weights]))
    if np.shape(weights) != (len(table),):
        raise InputError(f"weights must name a column or hold {len(table):,} values, not shape {np.shape(weights)}.")
    if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        if not (weights.index.is_unique and table.index.isin(weights.index).all()):
            raise InputError("The index of weights differs from the data's. Pass weights.to_numpy() to go by position.")
        weights = weights.reindex(table.index)
    return np.array(columns.numbers(pd.Series(weights, name="weights")))


def refuse_misplaced_trials(parsed: Formula, family: Family) -> None:
    if parsed.has_trials and not family.is_proportion:
        raise InputError(
            "cbind(successes, failures) needs "
            + option("family", "binomial")
            + f" or 'quasibinomial', not {family.name!r}."
        )


def checked_response(
    parsed: Formula, table: pd.DataFrame, family: Family, outcomes: list[Level] | None, rows: Selection
) -> tuple[Array, Array]:
    name = parsed.response.text
    if parsed.has_trials:
        successes, failures = response.counts(parsed, table)
        rows.refuse(successes < 0, f"{name} has negative successes", "Correct those rows.")
        rows.refuse(failures < 0, f"{name} has more successes than trials", "Write cbind(successes, failures).")
        rows.leave_out((successes == 0) & (failures == 0), "no trials")
    y, trials = response.observed(parsed, table, outcomes)
    require_finite(rows.take(y), name, rows.take(table.index))
    require_finite(rows.take(trials), name, rows.take(table.index))
    check_response(rows.take(y), name, family, rows.take(table.index))
    return y, trials


def check_response(y: Array, name: str, family: Family, index: pd.Index) -> None:
    """Refuse values that the family cannot take, naming the rows."""
    wrong, fault, cure = family.invalid(y)
    if wrong.any():
        raise InputError(f"The {family.name} response {name} {fault} in {name_rows(index, wrong)}. " + cure)


def checked_offset(parsed: Formula, table: pd.DataFrame, family: Family, y: Array, rows: Selection) -> Array:
    offset = total_offset(parsed, table)
    name = " + ".join(expression.text for expression in parsed.offsets)
    if not family.is_linear:
        unexposed = offset == -np.inf
        problem = f"{name} gives an exposure of 0, yet {parsed.response.text} is not 0,"
        rows.refuse(unexposed & (y != 0), problem, "Correct the exposure, or remove those rows.")
        rows.leave_out(unexposed, "zero exposure")
    rows.refuse(~np.isfinite(offset), f"{name} is infinite or undefined", "Correct or remove those rows.")
    return offset


def warn_if_fractional(problem: Problem, trials: Array, parsed: Formula, index: pd.Index) -> None:
    family = problem.family
    if family.if_fractional is None:
        return
    fractional = _is_fractional(problem.y * trials)
    if family.is_proportion and not parsed.has_trials:  # a proportion, whose trials are the weights
        fractional &= _is_fractional(problem.y * problem.weights)
    if fractional.any():
        warn(
            f"{parsed.response.text} gives fractional counts in {name_rows(index, fractional)}. They are used as they "
            "are; if they are not counts, use " + option("family", family.if_fractional) + "."
        )


def _is_fractional(values: Array) -> Flags:
    return np.asarray(np.abs(values - np.rint(values)) > _ROUNDING)
