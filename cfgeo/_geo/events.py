"""Count events into square cells."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from numpy.typing import NDArray

from cfgeo._geo.alignment import aligned_grid
from cfgeo._geo.coordinates import Array, Shapes, project_shapes, site_coordinates
from cfgeo._geo.crs import choose_crs
from cfgeo._geo.grid import CELL_SIZE, Grid, check_length, regular_grid
from cfgeo._geo.masks import polygons_of
from cfgeo._geo.spans import Ints, find_spans
from cfgeo.errors import LONG_LIST, InputError, name_rows, option, some, warn

MAX_CELLS = 20_000_000  # each becomes a polygon in memory; more is most likely a cell size in the wrong unit

_SLIVER = 1e-4  # of a cell: a smaller overlap with the area is rounding noise
_SLIVER_DIGITS = 4  # the same, as decimals
_NOISE = 1e-9  # of a cell: floating-point error
_DIGITS = 9  # the same, as decimals
_MIN_GRID_CELLS = 4  # fewer polygons are an outline, not a grid to follow
_BLOCK = 16  # cells along the side of a block that the outline is clipped to


class EventPeriods(NamedTuple):
    """The periods to count by."""

    columns: pd.DataFrame  # a row for each period
    of_event: Ints  # -1 for an event that is in none
    left_out: Mapping[str, NDArray[np.bool_]]  # those events, by reason


def count_events(
    points: GeoDataFrame | GeoSeries,
    area: Any,
    cell_size: float,
    *,
    weights: Any = None,
    name: str = "count",
    crs: Any = None,
    periods: EventPeriods | None = None,
) -> GeoDataFrame:
    """See `cfgeo.count_events`, which also takes paths."""
    cell_size = check_length(cell_size, "cell_size")
    periods = periods or EventPeriods(pd.DataFrame(index=[0]), np.zeros(len(points), np.int64), {})
    if name in ("coverage", "geometry", *periods.columns):
        raise InputError(option("name", name) + " is taken by another column of the result. Choose another.")
    if (shapely.get_num_coordinates(np.asarray(points.geometry.array)) > 1).any():
        raise InputError("Each event must be one point. Use explode() on multipoints, or centroid on other shapes.")
    amounts = _weights(points, weights)
    polygons, source = polygons_of(area, points.crs, "The study area")
    working = choose_crs(GeoSeries(polygons, crs=source), crs)
    lines = (
        aligned_grid(polygons, source, working, None if crs is None else working, cell_size)
        if len(polygons) >= _MIN_GRID_CELLS
        else None
    )
    outline = _union(project_shapes(polygons, source, lines.crs if lines else working))
    grid = lines.covering(outline.bounds) if lines else regular_grid(working, cell_size, outline.bounds)
    grid = _grown(grid, cell_size)

    coverage = _coverage(outline, grid)
    if lines:  # cells that have been through another CRS overlap their neighbours by a millimetre
        coverage = coverage.round(_SLIVER_DIGITS)
    xy = site_coordinates(points.geometry, grid.crs)
    cell = _cell_of(xy, outline, grid, coverage)
    unplaced = np.isnan(xy[:, 0])
    left_out = {"outside the study area": (cell < 0) & ~unplaced, "without a location": unplaced, **periods.left_out}
    inside = (cell >= 0) & (periods.of_event >= 0)
    cell = cell[inside]
    kept = np.union1d(np.flatnonzero(coverage > _SLIVER), cell)
    count = len(periods.columns)
    _refuse_too_many(len(kept), count)
    row = periods.of_event[inside] * len(kept) + np.searchsorted(kept, cell)
    counts = np.bincount(row, None if amounts is None else amounts[inside], count * len(kept))
    boxes = grid.boxes(*np.divmod(kept, grid.width))
    columns = {name: counts, "coverage": np.tile(coverage[kept], count)}
    columns |= {label: values.array.repeat(len(kept)) for label, values in periods.columns.items()}
    cells = GeoDataFrame(columns, geometry=np.tile(boxes, count), crs=grid.crs)
    cells.attrs["events_left_out"] = _report_left_out(left_out, len(xy))
    return cells


def _refuse_too_many(cells: int, periods: int) -> None:
    if periods > 1 and cells * periods > MAX_CELLS:
        raise InputError(
            f"{cells:,} cells by {periods:,} periods would make {cells * periods:,} rows; the limit is {MAX_CELLS:,}. "
            "Give a larger " + CELL_SIZE + " or a longer " + option("period") + ", or look for a stray time."
        )


def _weights(points: GeoDataFrame | GeoSeries, weights: Any) -> NDArray[Any] | None:
    if weights is None:
        return None
    if isinstance(weights, str):
        columns = list(getattr(points, "columns", []))
        if weights not in columns:
            raise InputError(f"The events have no column {weights!r}. Their columns are: {some(columns, LONG_LIST)}.")
        weights = points[weights]
    if np.shape(weights) != (len(points),):
        raise InputError(f"weights= needs a column name, or one number for each of the {len(points):,} events.")
    if isinstance(weights, pd.Series) and not weights.index.equals(points.index):
        raise InputError("The index of weights= differs from that of the events. Align them, or pass an array.")
    amounts = pd.to_numeric(pd.Series(np.asarray(weights)), errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~(np.isfinite(amounts) & (amounts >= 0))).any():
        raise InputError(f"Weights must be finite numbers, zero or more. See {name_rows(points.index, bad)}.")
    return amounts


def _union(polygons: Shapes) -> shapely.Geometry:
    outline = shapely.union_all(shapely.make_valid(polygons))
    shapely.prepare(outline)
    return outline


def _grown(grid: Grid, cell_size: float) -> Grid:
    """One more cell all round, so that an event on the area's edge has a cell on either side."""
    if grid.size > MAX_CELLS:
        raise InputError(
            f"Cells of {cell_size:g} metres would make a grid of {grid.size:,} cells; the limit is {MAX_CELLS:,}. "
            "cell_size is in metres, whatever the CRS of the data."
        )
    west, south, east, north = grid.bounds
    return grid.covering((west - grid.dx, south - grid.dy, east + grid.dx, north + grid.dy))


def _coverage(outline: shapely.Geometry, grid: Grid) -> Array:
    """The share of each cell, flat, that lies in the area. Only cells near its edge need geometry."""
    coverage = (find_spans(np.array([outline]), grid.transform, grid.shape).owners(grid.whole) >= 0).astype(float)
    x, y = shapely.get_coordinates(shapely.segmentize(outline, grid.dx / 2)).T
    near = [_flat_index(x + i * grid.dx / 4, y + j * grid.dy / 4, grid) for i in (-1, 1) for j in (-1, 1)]
    edge = np.unique(np.concatenate(near))
    rows, columns = np.divmod(edge, grid.width)
    blocks = rows // _BLOCK * grid.width + columns // _BLOCK
    for block in np.unique(blocks):  # a coastline is cut down once for many cells
        part = blocks == block
        boxes = grid.boxes(rows[part], columns[part])
        piece = shapely.intersection(outline, shapely.box(*shapely.total_bounds(boxes)))
        coverage[edge[part]] = shapely.area(shapely.intersection(boxes, piece)) / (grid.dx * grid.dy)
    return np.where(coverage > 1 - _NOISE, 1.0, coverage)


def _flat_index(x: Array, y: Array, grid: Grid) -> Ints:
    """The cell that holds each point. A cell includes its west and south sides."""
    column = np.floor(np.round((x - grid.west) / grid.dx, _DIGITS))
    row = np.ceil(np.round((grid.north - y) / grid.dy, _DIGITS)) - 1
    return (row * grid.width + column).astype(np.int64)


def _cell_of(xy: Array, outline: shapely.Geometry, grid: Grid, coverage: Array) -> Ints:
    """Each event's cell, or -1. As in a histogram, the last column and row include their far sides too."""
    west, south, east, north = outline.bounds
    margin = _SLIVER * grid.dx
    x, y = xy.T
    near = np.flatnonzero((x > west - margin) & (x < east + margin) & (y > south - margin) & (y < north + margin))
    own = _flat_index(np.minimum(x[near], east - margin), np.minimum(y[near], north - margin), grid)
    counted = coverage[own] > 1 - _SLIVER
    partial = ~counted & (coverage[own] > 0)
    counted[partial] = shapely.intersects_xy(outline, x[near[partial]], y[near[partial]])
    cell = np.full(len(xy), -1)
    cell[near[counted]] = own[counted]
    return cell


def _report_left_out(causes: Mapping[str, NDArray[np.bool_]], events: int) -> int:
    """An event is counted under the first cause that leaves it out."""
    left_out = np.zeros(events, bool)
    listed = []
    for cause, chosen in causes.items():
        if count := (chosen & ~left_out).sum():
            listed.append(f"{count:,} {cause}")
        left_out |= chosen
    if listed:
        warn(f"{left_out.sum():,} of {events:,} events are not counted: {', '.join(listed)}.")
    return int(left_out.sum())
