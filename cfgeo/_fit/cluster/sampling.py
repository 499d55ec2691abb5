"""A sample of the rows, from which the formula's encoding and the CRS are learnt and slips are noticed."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.lottery import row_lottery
from cfgeo._core.degenerate import MIN_ROWS
from cfgeo._fit import screening
from cfgeo._fit.cluster.reading import Reader
from cfgeo._fit.cluster.tasks import on_partitions
from cfgeo._fit.slips import class_codes, missing_values, offsets
from cfgeo._fit.training import prior_weights, warn_if_fractional
from cfgeo._formula import FittedFormula, Formula, columns, response
from cfgeo._formula.syntax import Call, Column
from cfgeo._formula.terms import MAX_COLUMNS
from cfgeo._geo.coordinates import has_geometry
from cfgeo._geo.crs import choose_crs
from cfgeo.errors import InputError

SAMPLE_ROWS = 100_000  # they give a column's mean to 0.3 % of its SD


def learn(client: Any, frame: Any, reader: Reader, crs: Any, seed: int) -> tuple[FittedFormula, CRS]:
    """The formula with its encoding, and the CRS to work in."""
    count = int(client.compute(frame.index.size).result())
    share = SAMPLE_ROWS / max(count, 1)
    drawn = client.gather(on_partitions(client, frame, partial(_drawn, reader, share, seed)))
    sample = _chosen(reader, share, seed, pd.concat([rows for rows in drawn if len(rows)] or drawn[:1]))
    if len(sample) < MIN_ROWS:
        raise InputError(
            f"Too few rows: a sample of the frame's {count:,} holds only {len(sample)} distinct ones with a geometry "
            "and no missing value. Drop the incomplete rows, add up the rows of each site, or fit data.compute() in "
            "memory."
        )
    outcomes = response.outcome_levels(reader.parsed, sample) if reader.family.is_proportion else None
    used = reader.usable(sample, outcomes)
    formula = FittedFormula.learn(reader.parsed, used, outcomes)
    metric = choose_crs(sample.geometry, crs)
    _warn_of_slips(reader, formula, metric, used)
    return formula, metric


def _drawn(reader: Reader, share: float, seed: int, table: GeoDataFrame) -> GeoDataFrame:
    placed = has_geometry(np.asarray(table.geometry.array))
    return _chosen(reader, share, seed, reader.complete(table, ~placed).take(table))


def _chosen(reader: Reader, share: float, seed: int, complete: GeoDataFrame) -> GeoDataFrame:
    """About that `share` of the rows and one of each category, in the order of a lottery.

    Choosing again among the choices of all partitions gives what one choice from the whole frame would.
    """
    lottery = _lottery(complete, reader.columns, seed)
    order = np.argsort(lottery)
    wanted = lottery[order] < share
    if share < 1:  # exact copies win together, and there may be millions
        wanted &= np.diff(lottery[order], prepend=-1) > 0
    for name in _categorical(reader.parsed, complete):
        is_new = ~pd.Series(columns.categories(complete[name])[0][order]).duplicated()
        wanted[np.flatnonzero(is_new)[: MAX_COLUMNS + 1]] = True  # more are refused anyway
    return complete.iloc[order[wanted]]


def _lottery(table: GeoDataFrame, names: list[str], seed: int) -> Array:
    """Whole numbers count as floats, as they are in a partition with a missing value."""
    values = pd.DataFrame(table[names])
    for name in names:
        if columns.holds_numbers(values[name]):
            values[name] = columns.numbers(values[name])
        else:
            columns.check_plain(values[name])
    hashes = pd.util.hash_pandas_object(values, index=False).to_numpy()
    return row_lottery(shapely.bounds(np.asarray(table.geometry.array))[:, :2], hashes, seed)


def _categorical(parsed: Formula, table: pd.DataFrame) -> list[str]:
    """The columns whose distinct values the formula must know."""
    nodes = [factor.node for factor in (*parsed.covariates, parsed.response)]
    as_factors = [node.arguments[0] for node in nodes if isinstance(node, Call) and node.function == "factor"]
    named = parsed.all_variables
    return [name for name in named if Column(name) in as_factors or not columns.holds_numbers(table[name])]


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
