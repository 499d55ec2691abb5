"""The fine units as the rows that grids and totals default to."""

from dataclasses import replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from scipy import sparse

from cfgeo._core.arrays import Array, Ints
from cfgeo._covariates.features import Attribute, is_areal
from cfgeo._covariates.roles import Roles
from cfgeo._covariates.sources import Source
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.support.state import Areas
from cfgeo._geo.alignment import aligned_grid
from cfgeo._geo.coordinates import has_geometry, site_coordinates
from cfgeo._geo.grid import Grid
from cfgeo._geo.spans import to_pixels

_SPACING_DIGITS = 8  # of the distance between gridded points; the rest is rounding
_SAME_BORDER = 1e-3  # of a cell: two measures of one polygon's share differ by less


def default_rows(fitted: Fitted) -> GeoDataFrame:
    """The rows that a change or a total is of, if the caller gives none: the training rows, or any fine units."""
    return fitted.data if fitted.zones is None else unit_rows(fitted, fitted.zones, each_time=True)


def unit_rows(fitted: Fitted, areas: Areas, each_time: bool = False) -> GeoDataFrame:
    """The units that results are for, with their variables.

    They come once, without what changes in time; or else at `each_time` that was fitted.
    """
    cutter = areas.cutter
    support = areas.support
    located = support.place >= 0
    kept = support.extent > 0
    if fitted.time is None or not each_time:
        table = cutter.unit_table(np.flatnonzero(located)).drop(columns=cutter.changing)
        return support.units.frame(table)[kept]
    times = fitted.time.of_rows(cutter.zones)
    tables = (fitted.time.at(cutter.unit_table(np.flatnonzero(located & (times == at))), at) for at in fitted.times)
    return pd.concat([support.units.frame(table)[kept] for table in tables])


def within_extent(areas: Areas, shares: sparse.csr_array, rows: pd.Index) -> tuple[sparse.csr_array, Array]:
    """The `shares` of some `unit_rows` in other zones, and how far those cover each.

    A cell on the outer border of the fitted zones counts only for its part within them.
    """
    coverage = shares.sum(axis=0)
    if areas.support.units.grid is None:
        return shares, coverage
    extent = areas.support.extent[rows]  # cells are indexed by position
    reached = np.minimum(coverage, 1)
    is_covered = reached > extent - _SAME_BORDER
    factor = np.divide(extent, reached, out=np.ones(len(extent)), where=is_covered & (reached > 0))
    return sparse.csr_array(shares * factor), np.where(is_covered, np.maximum(coverage, 1), coverage / extent)


def on_units(fitted: Fitted) -> tuple[Fitted, dict[str, Source]]:
    """For a grid: the model as if the units were its training rows, and the variables that they supply.

    An exposure is shared among the cells by area. A model without fine units is returned as it is.
    """
    if (areas := fitted.zones) is None:
        return fitted, {}
    table = unit_rows(fitted, areas)
    extent = areas.support.extent
    if not is_areal(np.asarray(table.geometry.array)) and (layout := unit_grid(fitted, areas)):
        grid, cells = layout  # the points are the centres of cells
        boxes = np.where(cells < 0, None, grid.boxes(*np.divmod(cells, grid.width)))  # type: ignore[call-overload]
        table = GeoDataFrame(table.drop(columns=table.active_geometry_name), geometry=boxes, crs=grid.crs)
    xy = areas.support.units.xy[extent > 0]
    located = ~np.isnan(xy[:, 0])
    names = [name for name in fitted.formula.variables if name in table.columns]
    sources: dict[str, Source] = {name: Attribute(table, name) for name in names}
    count = _count(fitted, areas)
    if count is not None and count not in table.columns:  # it is the zones', and changes in time
        sources[count] = Attribute(fitted.data, count, summed=True)
    elif count is not None and is_areal(np.asarray(table.geometry.array)):
        table[count] = table[count] * extent[extent > 0]
        sources[count] = Attribute(table, count, summed=True)
    elif count is not None:  # points have no area to share it by
        del sources[count]
    problem = replace(fitted.problem, xy=xy[located])
    return replace(fitted, data=table, used=located, problem=problem, time=None), sources


def _count(fitted: Fitted, areas: Areas) -> str | None:
    """The variable that a unit's expected total is proportional to, if it has no other part in the model."""
    parsed = fitted.formula.parsed
    if not fitted.family.is_count:
        return None
    own = [name for name in Roles.of(parsed).exposures if name in areas.support.units.table.columns]
    name = areas.cutter.spread or (own[0] if len(own) == 1 else None)
    return None if name in parsed.term_variables else name


def unit_grid(fitted: Fitted, areas: Areas) -> tuple[Grid, Ints] | None:
    """The regular grid that the units make, if they do; and each one's flat index in it, or -1."""
    units = areas.support.units
    if units.grid is not None and units.cells is not None:
        return units.grid, units.cells
    geometry = units.geometry
    located = has_geometry(np.asarray(geometry.array))
    shapes = np.asarray(geometry.array)[located]
    spacing = None if is_areal(shapes) else float(f"{units.size:.{_SPACING_DIGITS}g}")
    lines = aligned_grid(shapes, geometry.crs, fitted.crs, None, spacing)
    if lines is None:
        return None
    xy = site_coordinates(geometry[located], lines.crs)
    margin = np.array([lines.dx, lines.dy]) / 4
    grid = lines.covering([*(xy.min(axis=0) - margin), *(xy.max(axis=0) + margin)])
    column, row = np.floor(to_pixels(~grid.transform, xy)).astype(np.int64)
    cells = np.full(len(located), -1)
    cells[located] = row * grid.width + column
    return (grid, cells) if len(np.unique(cells[located])) == located.sum() else None
