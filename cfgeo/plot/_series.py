"""Plots of results in time."""

from typing import Any

from geopandas import GeoDataFrame
from matplotlib.axes import Axes

from cfgeo._plot import series as drawing


def series(zones: GeoDataFrame, column: str | None = None, *, label: str | None = None, ax: Axes | None = None) -> Any:
    """Plot each zone's series with its band, and with what was observed as dots. Forecasts are shaded.

    Args:
        zones: What `Model.aggregate(zones, time=...)` returned, or some of its rows.
        column: `"pred"`, `"rate"` or `"relative_risk"`; by default, the last of those that the table has.
        label: The column that names the zones; by default, the index.
        ax: One Axes, to draw up to seven zones together. By default each zone has a panel, on one scale for rates.

    Returns:
        The Figure, or `ax` if it was given.

    Raises:
        InputError: If the table has no times or no such column, the label does not tell the zones apart, or there
            are over 48 zones.
    """
    return drawing.series(zones, column, label, ax)
