"""Recognise the columns of the training data that are its own coordinates, which every cell of a grid knows too."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS

from cfgeo._covariates.sampling import Note
from cfgeo._formula.columns import holds_numbers, numbers
from cfgeo._geo.coordinates import WGS84, Array, has_geometry, move, site_coordinates, unwrap
from cfgeo._geo.masks import Cells

_SAMPLE = 2000  # rows; enough to tell a coordinate from anything else
_UNITS = (1.0, 1e-3)  # a coordinate as it is, or in kilometres
_ROUNDED = 2e-3  # of the data's extent: how far a coordinate that was rounded for a table may be from the site's
_EXACT = 1e-6  # of a column's range: how far a coordinate that was centred or scaled may be from a straight line
_FEWEST = 10  # distinct values; fewer may lie on a line by chance


@dataclass(frozen=True)
class Axis:
    """The column `name` is `intercept + slope` times the x (0) or y (1) of `crs`."""

    name: str
    crs: CRS
    axis: int
    middle: float  # the x near which longitudes are counted
    slope: float
    intercept: float = 0.0


@dataclass(frozen=True)
class AxisSampler:
    axes: Sequence[Axis]
    crs: CRS  # of the grid

    def __call__(self, cells: Cells, note: Note) -> dict[str, Any]:
        moved = {crs: move(cells.centres, self.crs, crs) for crs in {axis.crs for axis in self.axes}}
        return {a.name: a.intercept + a.slope * unwrap(moved[a.crs], a.crs, a.middle)[:, a.axis] for a in self.axes}


def coordinate_columns(data: GeoDataFrame, names: Sequence[str], working: CRS) -> list[Axis]:
    """Those of `names` that hold the sites' x or y: in the data's CRS, the working one, or longitude and latitude."""
    names = [name for name in names if holds_numbers(data[name])]
    if not names:
        return []
    rows = np.flatnonzero(has_geometry(np.asarray(data.geometry.array)))
    sample = data.iloc[rows[:: max(1, len(rows) // _SAMPLE)]]
    systems = [data.crs, working] + ([WGS84] if working.geodetic_crs is not None else [])
    sites = {crs: site_coordinates(sample.geometry, crs) for crs in systems}
    found = []
    for name in names:
        fits = list(_candidates(name, numbers(sample[name]), sites, _are_points(sample.geometry)))
        if fits:
            found.append(min(fits, key=lambda fit: fit[0])[1])
    return found


def _are_points(geometry: GeoSeries) -> bool:
    return not shapely.get_dimensions(np.asarray(geometry.array)).any()


def _candidates(name: str, column: Array, sites: dict[CRS, Array], scaled: bool) -> Iterator[tuple[float, Axis]]:
    """Each reading of the column that fits, with its misfit. A `scaled` one is not tried for polygons' row numbers."""
    known = np.isfinite(column)
    values = column[known]
    if len(np.unique(values)) < 2:
        return
    for crs, xy in sites.items():
        for axis in (0, 1):
            is_longitude = axis == 0 and np.abs(values).max() <= 360
            middle = float(values.min() + values.max()) / 2 if is_longitude else float(xy[0, 0])
            coordinate = unwrap(xy[known], crs, middle)[:, axis]
            for unit in _UNITS:
                if (misfit := np.abs(values - unit * coordinate).max() / np.ptp(values)) <= _ROUNDED:
                    yield misfit, Axis(name, crs, axis, middle, unit)
            middle = float(xy[0, 0])
            coordinate = unwrap(xy[known], crs, middle)[:, axis]
            if scaled and len(np.unique(values)) >= _FEWEST and np.ptp(coordinate):
                slope, level = np.polyfit(coordinate - coordinate.mean(), values, 1)
                intercept = level - slope * coordinate.mean()
                if (misfit := np.abs(values - intercept - slope * coordinate).max() / np.ptp(values)) <= _EXACT:
                    yield misfit + _EXACT, Axis(name, crs, axis, middle, float(slope), float(intercept))
