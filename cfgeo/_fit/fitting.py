"""From a table to a fitted state: prepare the rows, screen them, and run the engine."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from geopandas import GeoDataFrame
from numpy.typing import ArrayLike
from pyproj import CRS

from cfgeo._core import engine
from cfgeo._core.arrays import Array
from cfgeo._core.families import Family
from cfgeo._core.types import Options, Problem, Progress
from cfgeo._fit import screening
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.hurdle import fit_parts
from cfgeo._fit.training import prepare
from cfgeo._formula import Formula
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._progress import bar
from cfgeo._time.axis import TimeAxis


def fit_table(
    table: GeoDataFrame,
    parsed: Formula,
    family: Family,
    weights: Array | None,
    weights_column: str | None,
    crs: CRS,
    options: Options,
    progress: bool | None = False,
    quiet: bool = False,
    time: TimeAxis | None = None,
) -> Fitted:
    """Fit to a table that the result may keep. `quiet` holds back warnings that a fit to all rows has given."""
    xy = site_coordinates(table.geometry, crs)
    training = prepare(table, xy, parsed, family, weights, quiet, weights_column, time)
    problem = training.problem
    if family.parts:
        if not quiet:
            screening.warn_if_misplaced(problem.xy, table.index[training.used], crs, table.crs)

        def fit_part(rows: GeoDataFrame, formula: Formula, own: Family, weights: Array | None) -> Fitted:
            return fit_table(rows, formula, own, weights, weights_column, crs, options, progress, quiet=True, time=time)

        return fit_parts(table, training, weights, fit_part, quiet)
    names = training.formula.term_names
    screening.require_identifiable(problem, names)
    if not quiet:
        screening.warn_if_misplaced(problem.xy, table.index[training.used], crs, table.crs)
    return Fitted(
        fit=_run(problem, names, options, progress),
        formula=training.formula,
        problem=problem,
        data=table,
        used=training.used,
        left_out=training.left_out,
        crs=crs,
        weights=weights,
        weights_column=weights_column,
        time=training.time,
    )


def refit(fitted: Fitted, rows: ArrayLike) -> Fitted:
    """The same model fitted to some positions in `fitted.data`, without a second round of warnings."""
    chosen = np.asarray(rows)
    return fit_table(
        fitted.data.iloc[chosen],
        fitted.formula.parsed,
        fitted.problem.family,
        None if fitted.weights is None else fitted.weights[chosen],
        fitted.weights_column,
        fitted.crs,
        fitted.fit.options,
        quiet=True,
        time=fitted.time,
    )


def _run(problem: Problem, names: Sequence[str], options: Options, progress: bool | None) -> engine.Fit:
    with reporting(options, progress) as report:
        return engine.fit(problem, options, report, names)


@contextmanager
def reporting(options: Options, progress: bool | None) -> Iterator[Progress]:
    """The progress bar of a fit."""
    if progress is not False and sys.stderr is not None and engine.needs_compiling(options.method):
        print("cfgeo: compiling its code for this machine. Later runs start at once.", file=sys.stderr, flush=True)
    with bar(1.0, "Fitting", progress) as advance:
        done = 0.0

        def report(share: float) -> None:
            nonlocal done
            advance(share - done)
            done = share

        yield report
