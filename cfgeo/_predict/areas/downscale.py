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
from cfgeo._io.write.captions import DOWNSCALED
from cfgeo._predict.areas.units import unit_grid
from cfgeo._predict.grid_times import with_times
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.memory import require_memory
from cfgeo._predict.predictor import Predictor
from cfgeo._predict.provenance import describe
from cfgeo._predict.times import asked_times, is_one_time
from cfgeo._report.tables import output_metadata, result_tables
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError, either, name_rows, option, warn

MAX_VALUES = 50_000_000  # units times times: a table of them takes about 3 GB

_BOUNDS = ("pred", "obs_lower", "obs_upper")

# The count of an inhabited unit whose zone has no cases. No sum can tell it from 0, yet the deviance and the log score
# of the result stay defined, as they are for any other prediction under a log link.
_LEAST_COUNT = np.finfo(float).tiny


def downscale_units(fitted: Fitted, level: float, time: Any) -> GeoDataFrame:
    """See `Model.downscale`."""
    areas = _areas_of(fitted)
    timeline = _timeline(fitted, time)
    maps = _maps(fitted, areas, level, timeline, _LEAST_COUNT)
    tables = [areas.support.units.frame(columns) for columns in maps]
    metadata = _metadata(fitted, level)
    if timeline is not None:
        metadata["time_column"] = column = timeline.axis.column
        for step, table in enumerate(tables):
            table.insert(0, column, timeline.values[[step]].repeat(len(table)).array)
    result = pd.concat(tables)
    describe(result, maps[0], metadata)
    return result


def downscale_grid(fitted: Fitted, level: float, time: Any) -> GridValues:
    """See `Model.downscale_grid`."""
    areas = _areas_of(fitted)
    if (layout := unit_grid(fitted, areas)) is None:
        raise InputError(
            "The units are not the cells of one regular grid. "
            + either("Use downscale(), or fit", "Write them to a .gpkg file, or fit")
            + " with a cell size or a raster as "
            + option("support")
            + "."
        )
    grid, cells = layout
    timeline = _timeline(fitted, time)
    require_memory(grid, len(_BOUNDS) + 1, 1 if timeline is None else len(timeline))
    maps = _maps(fitted, areas, level, timeline, 0.0)
    is_series = timeline is not None and (time is None or not is_one_time(time))
    arrays = {}
    for name in maps[0]:
        layer = np.full((len(maps), grid.size), np.nan)
        layer[:, cells[cells >= 0]] = [columns[name][cells >= 0] for columns in maps]
        arrays[name] = layer.reshape(-1, *grid.shape) if is_series else layer.reshape(grid.shape)
    metadata = with_times(_metadata(fitted, level), timeline, is_series)
    series = timeline if is_series else None
    return GridValues(grid, list(arrays), metadata, arrays, tables=result_tables(fitted), timeline=series)


def _metadata(fitted: Fitted, level: float) -> dict[str, str]:
    note = "Each zone's observed response is shared among its units."
    return output_metadata(fitted, level, None, None) | {DOWNSCALED: "yes", "note": note}


def _areas_of(fitted: Fitted) -> Areas:
    if fitted.areas is None:
        raise InputError("Downscaling needs a model that was fitted with " + option("support") + ", the fine units.")
    return fitted.areas


def _timeline(fitted: Fitted, time: Any) -> Timeline | None:
    """By default, every fitted time."""
    if fitted.time is None and time is None:
        return None
    times = asked_times(fitted, "all" if time is None else time)
    assert fitted.time is not None
    if not (seen := np.isin(times, fitted.times)).all():
        raise InputError(
            f"No zone was observed at {fitted.time.labels(times[~seen])[0]}, so there is nothing to share out. The "
            f"fitted times run from {fitted.time.span}; other times can be predicted."
        )
    return Timeline(fitted.time, times)


def _maps(
    fitted: Fitted, areas: Areas, level: float, timeline: Timeline | None, least: float
) -> list[dict[str, Array]]:
    """The columns at each time. No inhabited unit's count is below the `least`."""
    level = check_level(level)
    times = [None] if timeline is None else timeline.floats.tolist()
    if (values := len(times) * len(areas.support.units.xy)) > MAX_VALUES:
        raise InputError(
            f"The units at {len(times):,} times make {values:,} rows; the limit is {MAX_VALUES:,}. Give fewer as "
            + option("time")
            + "."
        )
    predictor = Predictor.of(fitted)  # one for all, so that it gives each warning once
    return [_columns(fitted, areas, predictor, level, time, least) for time in times]


def _columns(
    fitted: Fitted, areas: Areas, predictor: Predictor, level: float, time: float | None, least: float
) -> dict[str, Array]:
    """For every unit, at one `time` if the model has such."""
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
    if (unknown := np.isnan(columns["pred"]) & (extent > 0)).any() and predictor.notices.claim("empty units"):
        warn(
            f"{unknown.sum():,} units outside the fitted zones lack a geometry or a value that the model needs, and "
            f"are left empty: {name_rows(table.index, unknown, 'the units')}."
        )
    per = fitted.rate_unit.per
    if is_count and fitted.formula.has_offset:
        exposure = np.exp(predictor.inputs(predictor.typed(table), "nodata")[1]) * extent  # type: ignore[arg-type]
        columns["rate"] = (per or 1.0) * columns["pred"] / np.where(exposure > 0, exposure, np.nan)
    elif per is not None:
        columns["rate"] = per * columns["pred"]
    if is_count:
        columns["pred"] = np.where(own["pred"] > 0, np.maximum(columns["pred"], least), columns["pred"])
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
