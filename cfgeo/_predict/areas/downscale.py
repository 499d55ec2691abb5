"""`Model.downscale` and `Model.downscale_grid`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._core import areal_engine
from cfgeo._core.areal.downscaling import Expected, downscale
from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.columns import check_level
from cfgeo._core.glm import quadratic_form
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.support.cutting import Cut
from cfgeo._fit.support.state import Areas
from cfgeo._geo.alignment import aligned_grid
from cfgeo._geo.coordinates import has_geometry, site_coordinates
from cfgeo._geo.grid import Grid
from cfgeo._geo.spans import to_pixels
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.memory import require_memory
from cfgeo._predict.predictor import Predictor
from cfgeo._predict.times import asked_times
from cfgeo._report.tables import output_metadata, result_tables
from cfgeo.errors import InputError, either, name_rows, option, warn

_BOUNDS = ("pred", "obs_lower", "obs_upper")


def downscale_units(fitted: Fitted, level: float, time: Any) -> GeoDataFrame:
    """See `Model.downscale`."""
    areas = _areas_of(fitted)
    units = areas.support.units
    if fitted.time is None and time is None:
        return units.frame(_columns(fitted, areas, level, None))
    tables = []
    for when in _fitted_times(fitted, "all" if time is None else time):
        assert fitted.time is not None
        table = units.frame(_columns(fitted, areas, level, when))
        table.insert(0, fitted.time.column, fitted.time.values([when]).repeat(len(table)).array)
        tables.append(table)
    return pd.concat(tables)


def downscale_grid(fitted: Fitted, level: float, time: Any) -> GridValues:
    """See `Model.downscale_grid`."""
    areas = _areas_of(fitted)
    grid, cells = _cells(fitted, areas)
    times = [None] if fitted.time is None and time is None else _fitted_times(fitted, [] if time is None else time)
    if len(times) != 1:
        raise InputError("A downscaled grid is of one time. Give it as " + option("time") + ".")
    columns = _columns(fitted, areas, level, times[0])
    require_memory(grid, len(columns))
    arrays = {name: np.full(grid.shape, np.nan) for name in columns}
    for name, values in columns.items():
        arrays[name].ravel()[cells[cells >= 0]] = values[cells >= 0]
    metadata = output_metadata(fitted, level, None, None) | {
        "note": "Each zone's observed response is shared among its cells."
    }
    return GridValues(grid, list(arrays), metadata, arrays, tables=result_tables(fitted))


def _areas_of(fitted: Fitted) -> Areas:
    if fitted.areas is None:
        raise InputError("Downscaling needs a model that was fitted with " + option("support") + ", the fine units.")
    return fitted.areas


def _fitted_times(fitted: Fitted, time: Any) -> list[Any]:
    times = np.empty(0) if isinstance(time, list) and not time else asked_times(fitted, time)
    if fitted.time is not None and not (seen := np.isin(times, fitted.times)).all():
        raise InputError(
            f"No zone was observed at {fitted.time.labels(times[~seen])[0]}, so there is nothing to share out. The "
            f"fitted times run from {fitted.time.span}; other times can be predicted."
        )
    return times.tolist()


def _cells(fitted: Fitted, areas: Areas) -> tuple[Grid, Ints]:
    """The grid that the units make, and each one's flat index in it, or -1."""
    units = areas.support.units
    if units.grid is not None and units.cells is not None:
        return units.grid, units.cells
    geometry = units.geometry
    located = has_geometry(np.asarray(geometry.array))
    if (lines := aligned_grid(np.asarray(geometry.array)[located], geometry.crs, fitted.crs, None, None)) is not None:
        xy = site_coordinates(geometry[located], lines.crs)
        half = np.array([lines.dx, lines.dy]) / 4
        grid = lines.covering([*(xy.min(axis=0) - half), *(xy.max(axis=0) + half)])
        column, row = np.floor(to_pixels(~grid.transform, xy)).astype(np.int64)
        cells = np.full(len(located), -1)
        cells[located] = row * grid.width + column
        if len(np.unique(cells[located])) == located.sum():
            return grid, cells
    raise InputError(
        "The units are not the cells of one regular grid. "
        + either("Use downscale(), or fit", "Write them as features, or fit")
        + " with a cell size or a raster as "
        + option("support")
        + "."
    )


def _columns(fitted: Fitted, areas: Areas, level: float, time: float | None) -> dict[str, Array]:
    """For every unit, at one `time` if the model has such."""
    level = check_level(level)
    cutter = areas.cutter
    support = areas.support
    is_count = fitted.family.is_count
    at_time = np.ones(len(areas.used), bool) if fitted.time is None else fitted.time.of_rows(cutter.zones) == time
    given = at_time & (support.place >= 0) & ~support.is_point[support.place]
    chosen = given[areas.used]
    cut = areas.cut.only(chosen)
    if len(np.unique(support.place[cut.rows])) < len(cut.rows):
        repeated = pd.Series(support.place).where(given & areas.used).duplicated(keep=False) & given & areas.used
        raise InputError(
            f"Some zones have several rows ({name_rows(cutter.zones.index, repeated.to_numpy())}), and so no one total "
            "to share out. Add those rows up before the fit"
            + (", or give " + option("time") + "." if time is None else ".")
        )

    table = cutter.unit_table(np.flatnonzero(given))
    if fitted.time is not None and time is not None:
        table = fitted.time.at(table, time)
    predictor = Predictor.of(fitted)
    weights = cutter.unit_weights(table, cut, areas.problem.weights[chosen])
    names = [*_BOUNDS, "link_sd"]
    xy = support.units.xy
    own = predictor(xy, table, level=level, columns=names, unseen="nodata", weights=weights, labels=table.index)
    extent = support.extent
    columns = {name: np.where(extent > 0, own[name] * (extent if is_count else 1), np.nan) for name in _BOUNDS}
    if len(cut.rows):
        held, unit = np.unique(cut.unit, return_inverse=True)
        expected = Expected(columns["pred"][held], own["link_sd"][held], (weights * extent)[held])
        for name, values in zip(_BOUNDS, _share_out(fitted, areas, cut, chosen, unit, expected, level), strict=True):
            columns[name][held] = values
    if (unknown := np.isnan(columns["pred"]) & (extent > 0)).any():
        warn(
            f"{unknown.sum():,} units outside the fitted zones lack a geometry or a value that the model needs, and "
            f"are left empty: {name_rows(table.index, unknown, 'the units')}."
        )
    if is_count and fitted.formula.has_offset:
        exposure = np.exp(predictor.inputs(predictor.typed(table), "nodata")[1]) * extent  # type: ignore[arg-type]
        columns["rate"] = columns["pred"] / np.where(exposure > 0, exposure, np.nan)
    return columns


def _share_out(
    fitted: Fitted, areas: Areas, cut: Cut, chosen: Bools, unit: Ints, expected: Expected, level: float
) -> tuple[Array, Array, Array]:
    """The columns `_BOUNDS` of the units that the `cut`, of the `chosen` among the fitted rows, has pieces of."""
    support = areas.support
    pieces = areas.pieces if chosen.all() else cut.pieces(support, fitted.formula, areas.cutter.family)
    mean = areal_engine.at_pieces(fitted.fit, pieces, ("pred",))["pred"]
    departures = (
        pieces.design - pieces.mean(pieces.design, pieces.weight * (mean if fitted.family.is_count else 1))[pieces.row]
    )
    within = quadratic_form(departures, fitted.fit.estimate.cov)
    if areas.estimate is not None:
        within += areas.estimate.within[chosen][pieces.row]
    extent = support.extent[cut.unit]
    if fitted.family.is_count:
        pieces = replace(pieces, weight=pieces.weight / extent)
        mean = mean * extent
    y = areas.problem.y[chosen]
    result = downscale(fitted.fit.observations, y, pieces, unit, cut.part / extent, mean, within, expected, level)
    if result.contradicted.any():
        rows = name_rows(areas.cutter.zones.index[cut.rows], result.contradicted)
        raise InputError(
            f"Overlapping zones contradict each other, so no map can give each its observed response: see {rows}. "
            "Correct them, or use the model's predictions, which need not add up."
        )
    return result.mean, result.lower, result.upper
