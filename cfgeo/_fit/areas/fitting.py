"""From zones and their support to a fitted state."""

from dataclasses import replace
from typing import Any

import numpy as np
from geopandas import GeoDataFrame
from pyproj import CRS

from cfgeo._core import areal_engine
from cfgeo._core.arrays import Array, Ints
from cfgeo._core.families import Family
from cfgeo._core.types import Options
from cfgeo._fit import screening
from cfgeo._fit.areas.reading import read_support
from cfgeo._fit.areas.training import prepare_zones, refuse_what_is_not_built, with_summed_trials
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.fitting import fit_table, reporting
from cfgeo._fit.support.cutting import Cutter
from cfgeo._fit.support.state import Areas
from cfgeo._fit.support.units import WHOLE
from cfgeo._fit.training import prior_weights
from cfgeo._formula import Formula, columns
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import option

_SAME_PLACE = 1e-3  # of a unit's size: how far its centre may be from that of a zone that it stands for


def fit_with_support(
    zones: GeoDataFrame,
    support: Any,
    covariates: Any,
    parsed: Formula,
    family: Family,
    weights: Any,
    crs: CRS,
    time: TimeAxis | None,
    options: Options,
    progress: bool | None,
) -> Fitted:
    """The `zones` are a table that the result may keep. The other arguments are those of `cfgeo.fit`."""
    refuse_what_is_not_built(parsed, family, options, weights is not None)
    column = weights if isinstance(weights, str) else None
    if not parsed.has_trials:  # before the units are read, which can take long
        columns.require(zones, parsed.response.variables, "The response must be a column of the zones.")
    found = read_support(support, zones, parsed, covariates, column, crs, None if time is None else time.column)
    zones = with_summed_trials(zones, found, parsed)
    cutter = Cutter(found, zones, parsed, family, crs, time)
    columns.require(zones, parsed.response.variables, "The response must be a column of the zones.")
    columns.require(zones, cutter.of_zones, "Nor do the units or " + option("covariates") + " supply it.")
    own = None if found.mass is not None else prior_weights(zones, weights)
    return fit_zones(cutter, own, column, options, progress)


def fit_zones(
    cutter: Cutter,
    weights: Array | None,
    weights_column: str | None,
    options: Options,
    progress: bool | None = False,
    quiet: bool = False,
) -> Fitted:
    """`weights` are the zones' own. `quiet` holds back warnings that a fit to all rows has given."""
    if (unit := _only_units(cutter)) is not None:
        return _as_ordinary(cutter, unit, weights, weights_column, options, progress)
    training, pieces = prepare_zones(cutter, weights, weights_column, quiet)
    problem = training.problem
    zones = cutter.zones
    if not quiet:
        screening.warn_if_misplaced(problem.xy, zones.index[training.used], cutter.crs, zones.crs)
    with reporting(options, progress) as report:
        fit, estimate = areal_engine.fit(problem, pieces, options, report)
    return Fitted(
        fit=fit,
        formula=training.formula,
        problem=problem,
        data=zones,
        used=training.used,
        left_out=training.left_out,
        crs=cutter.crs,
        weights=weights,
        weights_column=weights_column,
        time=training.time,
        areas=Areas(replace(cutter, time=training.time), training.formula, training.used, problem, estimate),
    )


def refit_zones(fitted: Fitted, areas: Areas, rows: Ints) -> Fitted:
    """The same model fitted to some positions in `fitted.data`, without a second round of warnings."""
    support = replace(areas.support, place=areas.support.place[rows])
    cutter = replace(areas.cutter, support=support, zones=fitted.data.iloc[rows])
    weights = None if fitted.weights is None else fitted.weights[rows]
    return fit_zones(cutter, weights, fitted.weights_column, fitted.fit.options, quiet=True)


def _only_units(cutter: Cutter) -> Ints | None:
    """Each row's unit, if every zone is just one, and each unit is one zone at most."""
    support = cutter.support
    shares = support.shares
    is_simple = (np.diff(shares.indptr) == 1).all() and np.bincount(shares.indices).max() == 1
    if not is_simple or support.is_point.any() or shares.data.min() < 1 - WHOLE:
        return None
    unit = np.append(shares.indices, -1)[support.place]
    apart = np.hypot(*(site_coordinates(cutter.zones.geometry, cutter.crs) - support.units.xy[unit]).T)
    return None if (apart > _SAME_PLACE * support.units.size).any() else unit


def _as_ordinary(
    cutter: Cutter,
    unit: Ints,
    weights: Array | None,
    weights_column: str | None,
    options: Options,
    progress: bool | None,
) -> Fitted:
    """The sums have one term each, so the model is the usual one, with its site effects, direction and regions."""
    own = cutter.support.units.table
    zones = cutter.zones.copy(deep=False)
    for name in own.columns:
        if name in cutter.parsed.variables or name not in zones.columns:
            zones[name] = own[name].array.take(unit, allow_fill=True)
    if weights is None and weights_column is not None:
        weights = prior_weights(zones, weights_column)
    arguments = (zones, cutter.parsed, cutter.family, weights, weights_column, cutter.crs, options, progress)
    fitted = fit_table(*arguments, time=cutter.time)
    cutter = replace(cutter, zones=zones, time=fitted.time)
    return replace(fitted, areas=Areas(cutter, fitted.formula, fitted.used, fitted.problem, None))
