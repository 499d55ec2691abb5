"""From events to counts in cells."""

import os
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

from cfgeo._geo import events
from cfgeo._io.read.files import read
from cfgeo._time.bins import bin_events
from cfgeo.errors import InputError, either, option


def count_events(
    points: Any,
    area: Any,
    cell_size: float,
    *,
    weights: Any = None,
    name: str = "count",
    crs: Any = None,
    time: str | None = None,
    period: str | float | None = None,
    span: Any = None,
) -> GeoDataFrame:
    """Count point events into the square cells that cover a study area, and by period if asked; zeros included.

    Each event in the area is counted once. One on a grid line belongs to the cell east or north of it, except that
    the last column and row include their far sides, as in a histogram.
    Events outside the area or the span, or without a location or time, draw a warning, and their number is in
    `attrs["events_left_out"]`.

    Args:
        points: The events: a GeoDataFrame or the path of a file, in any CRS.
        area: The study area: polygons as a GeoDataFrame or a path, or a shapely geometry in the CRS of `points`.
            If they are a regular grid of this size, the cells coincide with them.
        cell_size: The side of a cell, in metres.
        weights: A column name or an array, to be summed in place of counting.
        name: The name of the column of counts.
        crs: The CRS in metres to lay the cells out in; by default chosen from the area, as for a fit.
        time: The column of the events' times, of any kind that `cfgeo.fit` takes.
        period: For dates: `"D"`, `"W"` (from Monday; `"W-SAT"` for weeks that end on Saturday), `"M"`, `"Q"`, `"Y"`,
            `"h"` or `"min"`, or a multiple such as `"2W"`. Days begin at midnight in the dates' own zone. For numbers
            and pandas periods, the length in their unit; by default 1.
        span: The first and the last time at which events were recorded, such as `("2020-01-01", "2020-12-31")`. By
            default, the periods run from that of the first event to that of the last.

    Returns:
        Whole cells, row by row from the north-west, with their count and their `coverage`: the share of the cell
        that lies in the area, for use in `offset(log(coverage))`. With `time`, the cells repeat for each period. A
        column of that name then holds the period's start, and `duration` the length of its part within the span: in
        days, unless the times are numbers.

    Raises:
        InputError: If an event is not one point, the area is not polygons, a CRS is missing, a weight is negative or
            not a number, `cell_size` is not positive, the times or the period cannot be read, or there would be over
            20 million rows.

    Examples:
        >>> import geopandas, shapely
        >>> crashes = geopandas.GeoSeries.from_xy([400_100, 400_200], [400_100, 400_300], crs=27700)
        >>> count_events(crashes, shapely.box(400_000, 400_000, 401_000, 400_500), 500)["count"].tolist()
        [2, 0]
    """
    points, area = (read(value) if isinstance(value, str | os.PathLike) else value for value in (points, area))
    if not isinstance(points, GeoDataFrame | GeoSeries):
        raise InputError(
            "The events must be "
            + either("a GeoDataFrame or ", "")
            + f"the path of a file, not a {type(points).__name__}."
        )
    if time is None and (period is not None or span is not None):
        raise InputError("To count by period, name the column of the events' times as " + option("time") + ".")
    periods = None if time is None else _periods(pd.DataFrame(points), time, period, span)
    return events.count_events(points, area, cell_size, weights=weights, name=name, crs=crs, periods=periods)


def _periods(table: pd.DataFrame, time: str, period: Any, span: Any) -> events.EventPeriods:
    bins = bin_events(table, time, period, span)
    if time in ("coverage", "duration"):
        raise InputError(f"The result has a column {time!r} of its own. Rename the column of times.")
    return events.EventPeriods(
        pd.DataFrame({time: bins.starts, "duration": bins.durations}), bins.of_event, bins.left_out
    )
