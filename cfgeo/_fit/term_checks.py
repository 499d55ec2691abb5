"""Penalised terms that the data cannot tell anything about, or that are unlikely to be what was meant."""

from itertools import combinations

import numpy as np
import pandas as pd

from cfgeo._core.types import Problem
from cfgeo._formula import FittedFormula
from cfgeo._formula.groups import KnownGroups
from cfgeo.errors import InputError, option, some, warn

_LEAST_OF_PERIOD = 0.1  # a covariate that spans less of its cycle is in another unit, as months with period=365
_MOST_CODES = 12  # a multiplier with so few whole values is more likely a category


def refuse_bad_terms(formula: FittedFormula, table: pd.DataFrame, problem: Problem) -> None:
    """`table` holds the rows of `problem`."""
    for known in formula.groups:
        _check_groups(formula, known, problem)
    for name, x in formula.parsed.quantities:  # a curve of a constant has been refused already
        values = formula.numbers(x, table)
        if np.ptp(values) == 0:
            raise InputError(
                f"{name} is the slope of a constant: {x.text} is {values[0]:g} in every row. Remove the term."
            )


def warn_of_doubtful_terms(formula: FittedFormula, table: pd.DataFrame, problem: Problem) -> None:
    """`table` holds the rows of `problem`."""
    intercepts = [known for known in formula.groups if known.term.slope is None]
    for first, second in combinations(intercepts, 2):
        ours, theirs = (problem.inputs[known.term.name] for known in (first, second))
        if len(first) == len(second) == len(pd.unique(ours * len(second) + theirs)):
            warn(
                f"{first.term.name} and {second.term.name} make the same groups, so only the sum of their variances "
                "can be told. Remove one."
            )
    alone = {curve.x.node for curve in formula.parsed.curves if curve.by is None}
    for curve in formula.curves:
        term = curve.term
        if term.period and (span := np.ptp(formula.numbers(term.x, table))) < _LEAST_OF_PERIOD * term.period:
            warn(f"{term.name} covers little of its cycle: {term.x.text} spans {span:g}. Give the period in its unit.")
        if term.by is None or curve.levels is not None or term.by.calls("as.numeric"):
            continue
        codes = np.unique(formula.numbers(term.by, table))
        is_difference = term.x.node in alone and codes.tolist() == [0, 1]
        if len(codes) <= _MOST_CODES and not (codes % 1).any() and not is_difference:
            by = term.by.text
            warn(
                f"In {term.name}, {by} is a number ({some([int(code) for code in codes])}), so it multiplies one "
                f"curve. Write by=factor({by}) for a curve in each category, or by=as.numeric({by}) if that is meant."
            )


def _check_groups(formula: FittedFormula, known: KnownGroups, problem: Problem) -> None:
    term = known.term
    if len(known) == 1:
        raise InputError(f"{term.name} has a single group: every row is in the same one. Remove the term.")
    if len(known) == len(problem.y):
        cure = "Remove the term, or group by a column whose values repeat."
        if problem.family.if_overdispersed and problem.support != "binary":
            cure += " For extra variation, use " + option("family", problem.family.if_overdispersed[0]) + "."
        raise InputError(f"{term.name} has a group for every row, so its effects cannot be told from noise. " + cure)
    keys = {key.node for key in term.keys}
    for factors in formula.parsed.terms:
        encodings = [formula.encodings[i] for i in factors]
        categories = {encoding.source.node for encoding in encodings if encoding.levels}
        numbers = [encoding.expression.node for encoding in encodings if not encoding.levels]
        if keys <= categories and numbers == ([] if term.slope is None else [term.slope.node]):
            fixed = ":".join(encoding.expression.text for encoding in encodings)
            raise InputError(f"{fixed} gives each group a coefficient, which leaves nothing for {term.name}. Keep one.")
