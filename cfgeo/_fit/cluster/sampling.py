"""A sample of the rows, from which the formula's encoding and the CRS are learnt and slips are noticed."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from numpy.typing import NDArray
from pyproj import CRS

from cfgeo._core.arrays import Array, Bools
from cfgeo._core.crossfit.blocks.lottery import row_lottery
from cfgeo._core.degenerate import MIN_ROWS
from cfgeo._fit import screening
from cfgeo._fit.cluster.reading import Reader
from cfgeo._fit.cluster.tasks import on_partitions
from cfgeo._fit.slips import class_codes, missing_values, offsets
from cfgeo._fit.training import prior_weights, warn_if_fractional
from cfgeo._formula import FittedFormula, Formula, columns, response
from cfgeo._formula.design import total_offset
from cfgeo._formula.evaluate import evaluate
from cfgeo._formula.syntax import Call, Column, Expression
from cfgeo._formula.terms import MAX_COLUMNS
from cfgeo._geo.coordinates import has_geometry
from cfgeo._geo.crs import choose_crs
from cfgeo.errors import InputError

SAMPLE_ROWS = 100_000  # they give a column's mean to 0.3 % of its SD

_HASH_BASE = np.uint64(1_000_003)  # any large odd number keeps the columns' hashes apart


def learn(client: Any, frame: Any, reader: Reader, crs: Any, seed: int) -> tuple[FittedFormula, CRS]:
    """The formula with its encoding, and the CRS to work in."""
    count = int(client.compute(frame.index.size).result())
    share = SAMPLE_ROWS / max(count, 1)
    drawn = client.gather(on_partitions(client, frame, partial(_drawn, reader, share, seed)))
    sample = _chosen(reader, share, seed, pd.concat([rows for rows in drawn if len(rows)] or drawn[:1]))
    if len(sample) < MIN_ROWS:
        raise InputError(
            f"Too few rows: the frame has {count:,}, and a sample of them holds {len(sample)} that are usable and "
            "distinct. Look for missing values or geometries, or fit data.compute() in memory."
        )
    outcomes = response.outcome_levels(reader.parsed, sample) if reader.family.is_proportion else None
    formula = FittedFormula.learn(reader.parsed, sample, outcomes)
    metric = choose_crs(sample.geometry, crs)
    _warn_of_slips(reader, formula, metric, sample)
    return formula, metric


def _drawn(reader: Reader, share: float, seed: int, table: GeoDataFrame) -> GeoDataFrame:
    """Of one partition."""
    placed = has_geometry(np.asarray(table.geometry.array))
    complete = reader.complete(table, ~placed).take(table)
    return _chosen(reader, share, seed, complete[_is_exposed(reader, complete)])


def _is_exposed(reader: Reader, table: GeoDataFrame) -> Bools:
    """Rows without trials or exposure are left out of the fit, so their categories must not count."""
    exposed = reader.family.is_linear | (total_offset(reader.parsed, table) != -np.inf)
    if reader.parsed.has_trials:
        exposed &= np.any(response.counts(reader.parsed, table), axis=0)
    return np.asarray(exposed)


def _chosen(reader: Reader, share: float, seed: int, usable: GeoDataFrame) -> GeoDataFrame:
    """About that `share` of the rows and those that the encoding needs, in the order of a lottery.

    Choosing again among the choices of all partitions gives what one choice from the whole frame would.
    """
    if not len(usable):
        return usable
    lottery = _lottery(usable, reader.columns, seed)
    order = np.argsort(lottery)
    wanted = lottery[order] < share
    if share < 1:  # exact copies win together, and there may be millions
        wanted &= np.diff(lottery[order], prepend=-1) > 0
    for values in _categorical(reader.parsed, usable):
        firsts = np.unique(columns.categories(values)[0][order], return_index=True)[1]
        wanted[firsts[: MAX_COLUMNS + 1]] = True  # more are refused anyway
    for values in _arguments_of("bs", reader.parsed, usable):  # a spline is flat beyond the range that it learns
        wanted[[np.argmin(values[order]), np.argmax(values[order])]] = True
    return usable.iloc[order[wanted]]


def _lottery(table: GeoDataFrame, names: list[str], seed: int) -> Array:
    hashes = np.zeros(len(table), np.uint64)
    for name in names:
        hashes = _HASH_BASE * hashes + _hashed(table[name])
    return row_lottery(shapely.bounds(np.asarray(table.geometry.array))[:, :2], hashes, seed)


def _hashed(column: pd.Series) -> NDArray[np.uint64]:
    """Whatever the dtype, since whole numbers are floats in a partition with a missing value."""
    if columns.holds_numbers(column):
        return np.asarray(pd.util.hash_array(columns.numbers(column)))
    columns.check_plain(column)
    codes, levels = columns.categories(column)
    return np.asarray(pd.util.hash_array(np.array([columns.key(level) for level in levels], object))[codes])


def _categorical(parsed: Formula, table: pd.DataFrame) -> list[Any]:
    """The values, of columns or of expressions, whose every level the formula must know."""
    of_text = [table[name] for name in parsed.all_variables if not columns.holds_numbers(table[name])]
    return of_text + _arguments_of("factor", parsed, table)


def _arguments_of(function: str, parsed: Formula, table: pd.DataFrame) -> list[Any]:
    """The numbers that each term of that function is made from."""
    found = []
    for term in (*parsed.covariates, parsed.response):
        if isinstance(term.node, Call) and term.node.function == function:
            inner = term.node.arguments[0]
            if not isinstance(inner, Column) or columns.holds_numbers(table[inner.name]):
                found.append(evaluate(Expression(term.text, inner), table, learn=True))
    return found


def _warn_of_slips(reader: Reader, formula: FittedFormula, crs: CRS, used: GeoDataFrame) -> None:
    parsed = reader.parsed
    problem, _ = reader.problem(formula, crs, used)
    assert problem is not None
    weights = prior_weights(used, reader.weights)
    missing_values.warn_of_codes(parsed, used, weights, reader.weights, np.ones(len(used), bool))
    warn_if_fractional(problem, response.observed(parsed, used, formula.outcomes)[1], parsed, used.index)
    offsets.warn_of_slips(parsed, used, problem)
    class_codes.warn_if_numeric(parsed, used, problem)
    screening.warn_if_misplaced(problem.xy, used.index, crs, used.crs)
