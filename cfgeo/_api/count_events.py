"""From events to counts in cells."""

import os
from typing import Any

from geopandas import GeoDataFrame

from cfgeo._geo import events
from cfgeo._io.read.files import read


def count_events(
    points: Any, area: Any, cell_size: float, *, weights: Any = None, name: str = "count", crs: Any = None
) -> GeoDataFrame:
    """Count point events into the square cells that cover a study area, zeros included.

    Each event in the area is counted once. One on a grid line belongs to the cell east or north of it, except that
    the last column and row include their far sides, as in a histogram.
    Events outside the area or without a location draw a warning, and their number is in `attrs["events_left_out"]`.

    Args:
        points: The events: a GeoDataFrame or the path of a file, in any CRS.
        area: The study area: polygons as a GeoDataFrame or a path, or a shapely geometry in the CRS of `points`.
            If they are a regular grid of this size, the cells coincide with them.
        cell_size: The side of a cell, in metres.
        weights: A column name or an array, to be summed in place of counting.
        name: The name of the column of counts.
        crs: The CRS in metres to lay the cells out in; by default chosen from the area, as for a fit.

    Returns:
        Whole cells, row by row from the north-west, with their count and their `coverage`: the share of the cell
        that lies in the area, for use in `offset(log(coverage))`.

    Raises:
        InputError: If an event is not one point, the area is not polygons, a CRS is missing, a weight is negative or
            not a number, or `cell_size` is not positive or gives too many cells.

    Examples:
        >>> import geopandas, shapely
        >>> crashes = geopandas.GeoSeries.from_xy([400_100, 400_200], [400_100, 400_300], crs=27700)
        >>> count_events(crashes, shapely.box(400_000, 400_000, 401_000, 400_500), 500)["count"].tolist()
        [2, 0]
    """
    points, area = (read(value) if isinstance(value, str | os.PathLike) else value for value in (points, area))
    return events.count_events(points, area, cell_size, weights=weights, name=name, crs=crs)
