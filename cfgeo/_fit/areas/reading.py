"""From `support=` and `covariates=` to the fine units with their variables, and their parts in the zones."""

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS
from scipy import sparse

from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._covariates.cells import grid_samplers
from cfgeo._covariates.features import Nearest, holders
from cfgeo._covariates.frame import Frame
from cfgeo._covariates.rasters import RASTER_SUFFIXES, grid_of_raster, is_raster
from cfgeo._covariates.roles import Roles
from cfgeo._covariates.rows import sample_rows
from cfgeo._covariates.sources import Constant, Source, Summed, find_sources
from cfgeo._covariates.zone_cells import cell_shares, outlines_on
from cfgeo._fit.areas.gaps import without_gaps
from cfgeo._fit.inputs import spatial_table, with_sources
from cfgeo._fit.support.units import WHOLE, Support, Units
from cfgeo._formula import Formula
from cfgeo._geo.coordinates import Shapes, crs_of, has_geometry, move, project_shapes, site_coordinates
from cfgeo._geo.grid import TILE, Grid, Window, check_length, regular_grid
from cfgeo._geo.masks import Cells
from cfgeo._geo.shares import zone_shares
from cfgeo._geo.spans import to_pixels
from cfgeo.errors import InputError, either, name_rows, option, warn

MAX_PIECES = 10_000_000  # units times the rows that hold each: a fit then takes about 4 GB
SUPPORT = option("support")

_BEYOND = 0.05  # of a zone's area; less than this outside a grid is a border that was drawn differently


def read_support(
    support: Any, zones: GeoDataFrame, parsed: Formula, covariates: Any, weights: str | None, crs: CRS, time: str | None
) -> Support:
    """`weights` and `time` name columns. A surface arrives as its `Grid`."""
    place, places = _places(zones)
    is_point = shapely.get_dimensions(np.asarray(places.array)) == 0
    counted = [*(parsed.response.variables if parsed.has_trials else ()), *([weights] if weights else ())]
    roles = Roles.of(parsed)
    names = [name for name in dict.fromkeys([*roles.names, *counted]) if name != time]
    roles = replace(roles, names=names, exposures=[*roles.exposures, *counted])
    sources = find_sources(covariates, roles)
    if (grid := _grid(support, places, crs)) is None:
        units, shares = _of_shapes(_unit_table(support, names, time), places, is_point, sources, roles, crs)
    else:
        sources = _own_bands(support, roles, sources) | sources
        units, shares = _of_cells(grid, places, is_point, sources, roles, crs)
    mass = weights if weights in units.table.columns else None
    found = Support(units, shares, is_point, place, mass)
    _report_outside(found)
    return replace(found, units=without_gaps(units, shares.sum(axis=0) > 0, roles.exposures))


def check_size(pieces: float) -> None:
    if pieces > MAX_PIECES:
        raise InputError(
            f"The zones hold {pieces:,.0f} units, counting each once for every row; the limit is {MAX_PIECES:,}. Give "
            + SUPPORT
            + " larger units. A cell size is in metres, whatever the CRS of the data."
        )


def _places(zones: GeoDataFrame) -> tuple[Ints, GeoSeries]:
    """Each row's place, and the places, with the label of the first row of each."""
    shapes = np.asarray(zones.geometry.array)
    located = has_geometry(shapes)
    is_single = shapely.get_type_id(shapes) == shapely.GeometryType.POINT
    if (other := located & ~is_single & (shapely.get_dimensions(shapes) < 2)).any():
        raise InputError(
            "With " + SUPPORT + f" each row must be a polygon or one point, unlike {name_rows(zones.index, other)}."
        )
    if not (located & ~is_single).any():
        raise InputError(SUPPORT + " gives the fine units within polygons, and the data have none. Leave it out.")
    place = pd.factorize(np.where(located, shapely.to_wkb(shapes), None))[0].astype(np.int64)
    first = np.unique(place, return_index=True)[1]
    return place, zones.geometry.iloc[first[located[first]]]


def _grid(support: Any, places: GeoSeries, crs: CRS) -> Grid | None:
    """The grid that `support` stands for, or None if it is a layer."""
    if isinstance(support, Grid):
        return support
    if isinstance(support, Real):
        size = check_length(support, "A cell size given as " + SUPPORT)
        west, south, east, north = shapely.total_bounds(project_shapes(np.asarray(places.array), places.crs, crs))
        check_size(shapely.area(project_shapes(np.asarray(places.array), places.crs, crs)).sum() / size**2)
        return regular_grid(crs, size, (west, south, east, north))
    if isinstance(support, str | os.PathLike):
        name = os.fspath(support).lower()
        is_layer = not (name.endswith(RASTER_SUFFIXES) or name.startswith("netcdf:"))
        return None if is_layer else grid_of_raster(support, SUPPORT)
    if is_raster(support):
        return grid_of_raster(support, SUPPORT)
    if not isinstance(support, GeoDataFrame | GeoSeries):
        layer = either("a GeoDataFrame or a file", "a file")
        kinds = layer + " of polygons or points, a raster, or a cell size in metres"
        raise InputError(SUPPORT + " must be " + kinds + f"; not a {type(support).__name__}.")
    return None


def _own_bands(support: Any, roles: Roles, given: dict[str, Source]) -> dict[str, Source]:
    """A raster's bands are its cells' own variables, if they have the names."""
    found: dict[str, Source] = {}
    for name in (name for name in roles.names if name not in given and is_raster(support)):
        try:
            found |= find_sources(Summed(support) if name in roles.exposures else support, replace(roles, names=[name]))
        except InputError:
            continue
    return found


def _unit_table(support: Any, names: Sequence[str], time: str | None) -> GeoDataFrame:
    table = GeoDataFrame(geometry=support) if isinstance(support, GeoSeries) else support
    if isinstance(table, GeoDataFrame):
        crs_of(table, "The units of " + SUPPORT)
    table = spatial_table(table, names)
    if time in table.columns:
        raise InputError(
            "The units of " + SUPPORT + f" have the column {time!r}, and units that change in time are not supported. "
            "Give each unit once, without that column; what changes can come from the zones."
        )
    shapes = np.asarray(table.geometry.array)
    kinds = set(shapely.get_dimensions(shapes[has_geometry(shapes)]).tolist())
    if kinds not in ({0}, {2}):
        raise InputError("The units of " + SUPPORT + " must be all polygons or all points.")
    return table


def _of_shapes(
    table: GeoDataFrame, places: GeoSeries, is_point: Bools, sources: dict[str, Source], roles: Roles, crs: CRS
) -> tuple[Units, sparse.csr_array]:
    check_size(len(table))
    geometry = table.geometry.copy()
    inside = zone_shares(geometry, places[~is_point]).tocoo()
    if not inside.nnz:
        gap = shapely.distance(*(_outline(part, crs) for part in (geometry, places)))
        away = f": the two lie {gap / 1000:,.1f} km apart" if gap > 0 else ""
        raise InputError("No unit of " + SUPPORT + f" lies in any zone{away}. Check the CRS of both.")
    if shapely.area(np.asarray(geometry.array)).any():
        under = holders(table, places[is_point])[0]
    else:
        under = Nearest.of(table, crs).find(site_coordinates(places[is_point], crs))
    if sources:
        table = with_sources(table, sources, roles, working=crs)
    variables = pd.DataFrame(table[[name for name in roles.names if name in table.columns]]).copy()
    shares = _with_points(np.flatnonzero(~is_point)[inside.row], inside.col, inside.data, is_point, under, len(table))
    return Units.of_shapes(variables, geometry, crs), shares


def _outline(geometry: GeoSeries, crs: CRS) -> Any:
    xy = site_coordinates(geometry, crs)
    return shapely.box(*np.nanmin(xy, axis=0), *np.nanmax(xy, axis=0))


def _with_points(place: Ints, unit: Ints, share: Array, is_point: Bools, under: Ints, units: int) -> sparse.csr_array:
    """The matrix of shares. A point has the whole of the unit `under` it, if there is one."""
    held = under >= 0
    rows = np.append(place, np.flatnonzero(is_point)[held])
    entries = (np.append(share, np.ones(held.sum())), (rows, np.append(unit, under[held])))
    return sparse.csr_array(entries, shape=(len(is_point), units))


def _of_cells(
    grid: Grid, places: GeoSeries, is_point: Bools, sources: dict[str, Source], roles: Roles, crs: CRS
) -> tuple[Units, sparse.csr_array]:
    """The units are the cells that meet a zone, and the grid is cut down to them."""
    shapes = np.asarray(places.array)
    outlines = outlines_on(grid, shapes, places.crs)
    check_size(min(outlines.areas.sum(), grid.size))
    place, cell, share = cell_shares(grid, outlines, least=WHOLE)
    if not len(cell):
        raise InputError("No cell of " + SUPPORT + " lies in any zone. Check the CRS of both.")
    inside = np.bincount(place, share, len(shapes))
    if (short := (inside > 0) & (inside < (1 - _BEYOND) * outlines.areas)).any():
        warn(
            "The grid of "
            + SUPPORT
            + f" covers only a part of {name_rows(places.index, short)}, and the whole response "
            "is put in that part. Give a grid that covers the zones."
        )
    column, row = np.floor(to_pixels(~grid.transform, site_coordinates(places[is_point], grid.crs))).astype(np.int64)
    on_grid = (column >= 0) & (column < grid.width) & (row >= 0) & (row < grid.height)
    cells, unit = np.unique(np.append(cell, (row * grid.width + column)[on_grid]), return_inverse=True)
    under = np.full(len(row), -1)
    under[on_grid] = unit[len(cell) :]
    unit = unit[: len(cell)]

    row, column = np.divmod(cells, grid.width)
    window = Window(slice(int(row.min()), int(row.max()) + 1), slice(int(column.min()), int(column.max()) + 1))
    grid = grid.part(window)
    cells = (row - window.rows.start) * grid.width + column - window.columns.start
    table = _sample_cells(grid, cells, sources, roles, crs)
    _clip_counts(table, grid, cells, shapes, places.crs, (place, unit, share), sources)
    return Units.of_cells(table, grid, cells, crs), _with_points(place, unit, share, is_point, under, len(cells))


def _sample_cells(grid: Grid, cells: Ints, sources: dict[str, Source], roles: Roles, crs: CRS) -> pd.DataFrame:
    """Tile by tile, as a prediction on the grid would."""
    samplers = grid_samplers(sources, roles, grid, crs)
    row, column = np.divmod(cells, grid.width)
    tile = row // TILE * grid.width + column // TILE
    order = np.argsort(tile, kind="stable")
    notes: list[str] = []
    parts = []
    for own in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
        top, left = (int(values[own[0]]) // TILE * TILE for values in (row, column))
        window = Window(slice(top, min(top + TILE, grid.height)), slice(left, min(left + TILE, grid.width)))
        index = (row[own] - top) * window.shape[1] + column[own] - left
        centres = grid.centres(window).reshape(-1, 2)[index]
        chosen = Cells(window, index, centres, move(centres, grid.crs, crs))
        columns = {name: values for sampler in samplers for name, values in sampler(chosen, notes.append).items()}
        parts.append(pd.DataFrame(columns, index=pd.RangeIndex(len(own))).set_axis(own))
    for note in dict.fromkeys(notes):
        warn(note)
    return pd.concat(parts).sort_index().reset_index(drop=True)


def _clip_counts(
    table: pd.DataFrame,
    grid: Grid,
    cells: Ints,
    shapes: Shapes,
    crs: CRS,
    pieces: tuple[Ints, Ints, Array],
    sources: dict[str, Source],
) -> None:
    """Give each cell on the zones' outer border the count that it would have, were all of it like its part inside.

    Sharing by area would put some of a coast's people in the sea.
    """
    summed = {name: source for name, source in sources.items() if not isinstance(source, Constant) and source.summed}
    place, unit, share = pieces
    covered = np.bincount(unit, share, len(cells))
    edge = covered[unit] < 1 - WHOLE
    if not summed or not edge.any():
        return
    needed, owner = np.unique(place[edge], return_inverse=True)
    zones = shapely.make_valid(project_shapes(shapes[needed], crs, grid.crs, Frame.of(grid).middle))
    boxes = grid.boxes(*np.divmod(cells[unit[edge]], grid.width))
    parts = shapely.buffer(shapely.intersection(boxes, zones[owner]), 0)  # without any lines along which they touch
    sums = sample_rows(GeoSeries(parts, crs=grid.crs), summed, Roles(list(summed)), lambda note: None)
    by_unit = sums.groupby(unit[edge]).sum(min_count=1)
    table.loc[by_unit.index, list(summed)] = by_unit.div(covered[by_unit.index], axis=0)


def _report_outside(support: Support) -> None:
    units = support.units
    outside = support.covered == 0
    partly = (support.covered < 1) & ~outside
    if units.grid is None and (outside | partly).any():
        counts = f"{outside.sum():,} of {len(outside):,} units"
        counts += f", and parts of {partly.sum():,}," if partly.any() else ""
        rows = name_rows(units.table.index, outside if outside.any() else partly, "the units")
        warn(
            f"{counts} lie outside every zone ({rows}). They are in no total, and get the model's prediction"
            + either(" in downscale().", ".")
        )
