"""`Model.predict_grid`: settle the grid, the mask and the covariates, and hand them to the tiles."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from cfgeo._core.columns import RATE_COLUMNS, check_breaks, check_exceed, check_level, needs_covariates
from cfgeo._core.engine import check_threads
from cfgeo._covariates.axes import AxisSampler, coordinate_columns
from cfgeo._covariates.cells import Sampler, grid_samplers, polygon_sampler
from cfgeo._covariates.exposure import summed_advice
from cfgeo._covariates.features import Attribute, is_areal
from cfgeo._covariates.rasters import grid_of_raster, is_raster
from cfgeo._covariates.roles import Roles
from cfgeo._covariates.sources import Source
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.hurdle import PRESENCE
from cfgeo._fit.rate_unit import RELATIVE_COLUMNS
from cfgeo._geo.alignment import aligned_grid
from cfgeo._geo.coordinates import Shapes, expressible, has_geometry, move, site_coordinates
from cfgeo._geo.crs import parse_crs
from cfgeo._geo.grid import CELL_SIZE, MAX_CELLS, Grid, check_length, regular_grid
from cfgeo._geo.masks import Mask, Region, are_polygons, data_region, polygons_of, spans_on
from cfgeo._geo.spans import Spans
from cfgeo._predict import panel
from cfgeo._predict.areas.units import on_units
from cfgeo._predict.grid_times import DatedSources, grid_timeline, refuse_too_many, with_times
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.memory import require_memory
from cfgeo._predict.tiles import TileJob
from cfgeo._predict.times import is_one_time
from cfgeo._predict.timetable import places_of
from cfgeo._report.tables import output_metadata, result_tables
from cfgeo.errors import LONG_LIST, InputError, either, option, some, warn

_WITHOUT_OFFSET = {*RATE_COLUMNS, *RELATIVE_COLUMNS, "p_exceed", "link_sd"}
_CRS = option("crs", flag="--grid-crs")
_LIKE = option("like")
_MASK = option("mask")
_SAME_SIZE = 1e-3  # relative; a cell size that was typed in may be rounded
_FRAME_VERTICES = 100  # so that the grid's frame keeps its shape when it is projected
_SEVERAL_CELLS = 1.25  # per polygon, on average; polygons of a cell's size give about 1


@dataclass(frozen=True)
class _Located:
    """The training rows that have a geometry, whether or not the fit could use them. In time, each polygon once."""

    rows: Any
    shapes: Shapes
    crs: CRS
    areal: bool

    @classmethod
    def of(cls, fitted: Fitted) -> _Located:
        shapes = np.asarray(fitted.data.geometry.array)
        rows = np.flatnonzero(has_geometry(shapes))
        areal = bool(are_polygons(shapes[rows]).all())
        if areal and fitted.time is not None:
            rows = rows[places_of(shapes[rows])[0]]
        return cls(rows, shapes[rows], fitted.data.crs, areal)


def predict_grid(
    fitted: Fitted,
    cell_size: float | None = None,
    *,
    time: Any = None,
    covariates: Any = None,
    mask: Any = "data",
    like: Any = None,
    crs: Any = None,
    layers: Sequence[str] | None = None,
    level: float = 0.95,
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
    lazy: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
    optional: Sequence[str] = (),
) -> GridValues:
    """See `Model.predict_grid`. A surface given as `like` arrives as its `Grid`.

    The `optional` variables are sampled only if `covariates` supplies them.
    """
    cell_size = None if cell_size is None else check_length(cell_size, CELL_SIZE)
    keywords: dict[str, Any] = {"level": check_level(level), "breaks": check_breaks(breaks) or None}
    keywords["exceed"] = check_exceed(exceed)
    fitted = fitted.on_footprint()
    formula = fitted.formula
    data = _Located.of(fitted)
    fine, of_units = on_units(fitted)
    places = data if fine is fitted else _Located.of(fine)  # what the grid covers, and lines up with
    predictor = predictor_of(fitted)
    names = predictor.layer_names(layers, breaks, exceed)
    if layers is None and not data.areal:  # it would be 0 in all but the odd cell
        names = [name for name in names if name != "site_effect"]
    timeline = grid_timeline(fitted, time, names)
    needed = [name for name in _variables_for(fitted, names) if timeline is None or name != timeline.axis.column]
    roles = Roles.of(formula.parsed, formula.source_levels)
    given = DatedSources.of(covariates, roles, timeline, needed, of_units)
    unsupplied = [name for name in needed if name not in (*given.first, *optional)]
    if beyond := [name for name in unsupplied if fine is not fitted and name not in fitted.data.columns]:
        raise missing_on_grid(beyond, "fine units")
    of_calendar = panel.following_time(fitted, [name for name in needed if name not in given.first])
    lacking = [name for name in unsupplied if name not in of_calendar and not _goes_without(fitted, data, name)]
    numeric = [name for name in lacking if name in fitted.data.columns and name not in roles.categorical]
    axes = coordinate_columns(fitted.data, numeric, fitted.crs)
    own = [name for name in lacking if name not in {axis.name for axis in axes}]
    if own and not data.areal:
        raise missing_on_grid(own)
    predictor.warn_if_empty_band(breaks)

    copied = None if like is None else _grid_like(like, cell_size, crs)
    region = _region(fine, places, mask, cell_size or (max(copied.cell_metres) if copied else 0.0))
    grid = copied or _lay_out(fitted, places, region, cell_size, None if crs is None else _map_crs(crs))
    times = 1 if timeline is None else len(timeline)
    refuse_too_many(grid, times)
    if not lazy:
        require_memory(grid, len(names), times)
    cells = Mask(grid, fitted.crs) if mask is None or mask is False else region.on(grid)
    _check_place(fitted, cells)

    samplers: list[Sampler] = grid_samplers(given.lasting, roles, grid, fitted.crs)
    steps: list[list[Sampler]] = [[]]
    changing = given.changing()
    if timeline is not None:
        of_times = zip(panel.calendar_samplers(fitted, of_calendar, timeline), changing, strict=True)
        steps = [[calendar, *grid_samplers(sources, roles, grid, fitted.crs)] for calendar, sources in of_times]
    if axes:
        samplers.append(AxisSampler(axes, grid.crs))
    spans = cells.spans if region.polygons is data.shapes else None
    if own:
        spans = spans or spans_on(grid, data.shapes, data.crs)
        if timeline is None:
            samplers.append(polygon_sampler(spans, {name: fitted.data[name].array[data.rows] for name in own}))
        else:
            lasting, of_steps = panel.polygon_samplers(fitted, own, spans, timeline)
            samplers.append(lasting)
            steps = [step + more for step, more in zip(steps, of_steps, strict=True)]
    if spans is not None and region.polygons is data.shapes and copied is None:
        _warn_of_small_polygons(spans, len(data.shapes))
    sources = given.lasting | (changing[0] if changing else {})
    note = _count_note(fitted, places, grid, names, sources, spans if places is data else None)
    metadata = output_metadata(fitted, **keywords) | note
    is_series = timeline is not None and not is_one_time(time)
    site_sampler = None
    if (
        data.areal
        and fitted.fit.has_site_effects
        and not fitted.fit.is_smooth
        and ("site_effect" in names or needs_covariates(names))
    ):
        site_sampler = _site_sampler(fitted, data, spans or spans_on(grid, data.shapes, data.crs))
    job = TileJob(predictor, cells, samplers, keywords, site_sampler, steps=steps)
    values = GridValues(
        grid,
        names,
        with_times(metadata, timeline, is_series),
        job=job,
        tables=result_tables(fitted),
        threads=check_threads(threads),
        progress=progress,
        timeline=timeline if is_series else None,
    )
    return values if lazy else values.compute(client=False)


def _goes_without(fitted: Fitted, data: _Located, name: str) -> bool:
    """Whether the column only names groups, and a cell cannot take one from the training polygon that it is in."""
    if name not in fitted.formula.parsed.group_variables:
        return False
    if not data.areal:
        return True
    rows = pd.DataFrame(fitted.problem.xy).assign(group=pd.factorize(fitted.data[name][fitted.used])[0])
    return bool(rows.drop_duplicates().duplicated([0, 1]).any())


def _site_sampler(fitted: Fitted, data: _Located, spans: Spans) -> Sampler:
    """Give each cell the site of the training polygon that it is in."""
    xy = site_coordinates(fitted.data.geometry, fitted.crs)[data.rows]
    return polygon_sampler(spans, {"east": pd.Series(xy[:, 0]).array, "north": pd.Series(xy[:, 1]).array}, quiet=True)


def needs_offset(names: Sequence[str]) -> bool:
    """Whether any of these layers depends on the exposure, where the mean is proportional to it."""
    return needs_covariates(set(names) - _WITHOUT_OFFSET)


def _variables_for(fitted: Fitted, names: Sequence[str]) -> list[str]:
    parsed = fitted.formula.parsed
    if not needs_covariates(names):
        return []
    if fitted.parts:
        presence, amount = fitted.factors
        of_amount = _variables_for(amount, [name for name in names if name != PRESENCE])
        return list(dict.fromkeys(presence.formula.variables + of_amount))
    if fitted.family.is_proportional and not needs_offset(names):
        return parsed.term_variables
    return parsed.variables


def missing_on_grid(names: list[str], rows: str = "training rows") -> InputError:
    problem = (
        f"The grid needs {some([repr(name) for name in names], LONG_LIST)}, and the {rows} are not polygons "
        "that could supply values for it. "
    )
    cure = either(
        f"Pass covariates={{{names[0]!r}: ...}} with a raster's path, a GeoDataFrame or a constant for each.",
        f'Pass --covariates "{names[0]}=..." with a raster, a vector file or a constant for each.',
    )
    free = option("layers", ["field", "field_sd", "large_scale", "small_scale"])
    return InputError(problem + cure + " These need no covariates: " + free + ".")


def _map_crs(value: Any) -> CRS:
    crs = parse_crs(value)
    if not (crs.is_projected or crs.is_geographic or crs.is_engineering):
        raise InputError(_CRS + f" must be a projected or a geographic CRS, and {crs.name!r} is neither.")
    return crs


def _grid_like(like: Any, cell_size: float | None, crs: Any) -> Grid:
    if isinstance(like, Grid):
        grid = like
    elif is_raster(like):
        grid = grid_of_raster(like, _LIKE)
    else:
        kinds = "the path of a raster, a rasterio or xarray dataset, or a Surface"
        raise InputError(_LIKE + f" must be {kinds}; not a {type(like).__name__}.")
    if cell_size is not None and not np.allclose(grid.cell_metres, cell_size, rtol=_SAME_SIZE):
        raise InputError(
            _LIKE + f" has cells of {grid.cell_metres[0]:g} metres, not {cell_size:g}. Leave " + CELL_SIZE + " out."
        )
    if crs is not None and not parse_crs(crs).equals(grid.crs, ignore_axis_order=True):
        raise InputError(
            _LIKE + f" is in {grid.crs.name}, which is not the CRS given as " + _CRS + ". Leave one of them out."
        )
    if grid.size > MAX_CELLS:
        raise InputError(_LIKE + f" has {grid.size:,} cells; the limit is {MAX_CELLS:,}.")
    return grid


def _region(fitted: Fitted, data: _Located, mask: Any, cell_size: float) -> Region:
    """What the grid must cover. With no mask that is where the data are, and the caller keeps every cell."""
    if isinstance(mask, Real) and not isinstance(mask, bool):
        distance = check_length(mask, "A distance given as " + _MASK)
    elif mask is None or isinstance(mask, bool) or (isinstance(mask, str) and mask == "data"):
        distance = None
    else:
        if isinstance(mask, str | os.PathLike):
            from cfgeo._io.read.files import read

            mask = read(mask)
        return Region(*polygons_of(mask, data.crs, _MASK), fitted.crs)
    if data.areal and distance is None:
        return Region(data.shapes, data.crs, fitted.crs)
    all_used = len(data.rows) == len(fitted.problem.xy) and not (data.areal and fitted.time)
    sites = fitted.problem.xy if all_used else site_coordinates(fitted.data.geometry, fitted.crs)[data.rows]
    return data_region(data.shapes, data.crs, sites, fitted.crs, distance, cell_size)


def _lay_out(fitted: Fitted, data: _Located, region: Region, cell_size: float | None, crs: CRS | None) -> Grid:
    lines = aligned_grid(data.shapes, data.crs, fitted.crs, crs, cell_size)
    if lines is not None:
        return lines.covering(_bounds(region, lines.crs))
    if cell_size is None:
        raise InputError(
            "Give " + CELL_SIZE + ", in metres, or a raster as " + _LIKE + ": the training rows are not a regular grid."
        )
    return regular_grid(crs or fitted.crs, cell_size, _bounds(region, crs or fitted.crs))


def _bounds(region: Region, crs: CRS) -> Any:
    bounds = region.bounds(crs)
    if not expressible(bounds.reshape(2, 2)).all():
        raise InputError(
            f"The area to map lies outside what {crs.name} can express. Check " + _CRS + " and " + _MASK + "."
        )
    return bounds


def _check_place(fitted: Fitted, cells: Mask) -> None:
    grid = cells.grid
    if cells.near is None and cells.spans is not None and not len(cells.spans.row):
        cure = "Use a smaller " + CELL_SIZE + ", or check " + _MASK + " and " + _LIKE + "."
        raise InputError("No cell has its centre inside the mask. " + cure)
    frame = shapely.box(*grid.bounds)
    ring = move(
        shapely.get_coordinates(shapely.segmentize(frame, frame.length / _FRAME_VERTICES)), grid.crs, fitted.crs
    )
    if not shapely.intersects(shapely.box(*ring.min(axis=0), *ring.max(axis=0)), shapely.box(*fitted.bounds)):
        cure = "Check the CRS of " + _MASK + " or " + _LIKE + "."
        warn("The grid lies outside the training data, where the field falls to 0. " + cure)


def _warn_of_small_polygons(spans: Spans, polygons: int) -> None:
    if missed := int((spans.counts(polygons) == 0).sum()):
        rows = either("model.to_gpkg()", "`cfgeo predict` without a grid")
        cure = "Use a smaller " + CELL_SIZE + ", or " + rows + " for a value per polygon."
        warn(f"{missed:,} of {polygons:,} training polygons hold no cell centre, so no cell shows them. " + cure)


def _count_note(
    fitted: Fitted, data: _Located, grid: Grid, names: Sequence[str], sources: dict[str, Source], spans: Spans | None
) -> dict[str, str]:
    """Say so where each pixel shows the count of a whole polygon that covers several."""
    family = fitted.family
    formula = fitted.formula
    if "pred" not in names or not (family.is_count or (formula.has_offset and family.link_name == "log")):
        return {}
    given = [source for name in formula.offset_variables if (source := sources.get(name)) is not None]
    copied = [source for source in given if isinstance(source, Attribute) and not source.summed]
    covers = [spans_on(grid, source.shapes, source.features.crs) for source in copied if is_areal(source.shapes)]
    if data.areal and (not formula.has_offset or len(given) < len(formula.offset_variables)):
        covers.append(spans or spans_on(grid, data.shapes, data.crs))
    if not any(map(_spreads, covers)):
        return {}
    note = "Each pixel of `pred` shows the expected count of a whole polygon, so do not add pixels up."
    if not formula.has_offset:
        return {"note": note}
    note += " Map `rate`, which does not depend on a polygon's size."
    names_of_offset = some(formula.offset_variables)
    cure = f"For counts per pixel, share {names_of_offset} by area: " + summed_advice(formula.offset_variables[0])
    if fitted.areas is None and family.adds_up:
        cure += " For pixels that add up to each polygon's count, fit with " + option("support") + " and downscale."
    warn(f"{note} " + cure)
    return {"note": note}


def _spreads(spans: Spans) -> bool:
    """Whether the polygons that show at all cover clearly more than one cell each."""
    counts = spans.counts(0)
    return bool(counts.sum() > _SEVERAL_CELLS * np.count_nonzero(counts))
