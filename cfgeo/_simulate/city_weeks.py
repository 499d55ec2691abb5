"""Half a year of simulated cases in the simulated city: as dated events, and counted by week in cells of 1 km."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

from cfgeo._core.arrays import Array

WEEKS = pd.date_range("2024-01-01", periods=26, freq="W-MON")

_SEED = 2024
_CELL = 500  # metres, of the city's own cells
_LOG_RATE = -8.2  # cases per person and week, before any effect
_COMMERCIAL = 0.45
_SMALL_SHARE = 0.5  # of the city's fine field, most of which lies within a cell of 1 km
_WAVE = 0.3  # the height of the city-wide wave, on the log scale

# Two outbreaks: kilometres east and north of the city's south-west corner, the radius, the height on the log scale,
# and the week of the peak. The first grows throughout, and the second fades.
_OUTBREAKS = ((11.0, 20.0, 4.0, 1.4, 26.0), (42.0, 23.0, 3.5, 1.2, 1.0))
_OUTBREAK_WEEKS = 8.0
_RIPPLE = 0.15  # the SD of passing local changes...
_RIPPLE_SIZE = (1.5, 4.0, 4.0)  # ...and their bandwidth in weeks, rows and columns


@dataclass(frozen=True)
class _Cases:
    xy: Array  # the centres of the city's cells
    people: Array
    expected: Array  # (weeks, cells)
    counts: Array


def _simulate(city: gpd.GeoDataFrame) -> _Cases:
    rng = np.random.default_rng(_SEED)
    xy = shapely.get_coordinates(city.centroid.array).round()
    column, row = ((xy - xy.min(axis=0)) // _CELL).astype(int).T
    week = np.arange(len(WEEKS))[:, None]
    link = _LOG_RATE + (_COMMERCIAL * city["com"] + city["true_large"] + _SMALL_SHARE * city["true_small"]).to_numpy()
    link = link + _WAVE * np.sin(np.pi * week / len(WEEKS))
    for east, north, radius, height, peak in _OUTBREAKS:
        distance = np.hypot(column * _CELL / 1000 - east, row * _CELL / 1000 - north)
        link += height * np.exp(-0.5 * (distance / radius) ** 2 - 0.5 * ((week - peak) / _OUTBREAK_WEEKS) ** 2)
    noise = rng.normal(size=(len(WEEKS), row.max() + 1, column.max() + 1))
    ripple = ndimage.gaussian_filter(noise, _RIPPLE_SIZE)[:, row, column]
    people = np.exp(city["pop"].to_numpy()).round()
    expected = people * np.exp(link + _RIPPLE * ripple / ripple.std())
    return _Cases(xy, people, expected, rng.poisson(expected).astype(float))


def events(city: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """A point and a date for each case, anywhere in its cell and week."""
    cases = _simulate(city)
    rng = np.random.default_rng(_SEED + 1)
    week, cell = np.divmod(np.repeat(np.arange(cases.counts.size), cases.counts.ravel().astype(int)), len(city))
    x, y = (cases.xy[cell] + rng.integers(1 - _CELL // 2, _CELL // 2, (len(cell), 2))).T
    dates = WEEKS[week] + pd.to_timedelta(rng.integers(0, 7, len(cell)), "D")
    table = gpd.GeoDataFrame({"date": dates}, geometry=gpd.points_from_xy(x, y), crs=city.crs)
    return table.sort_values("date", kind="stable", ignore_index=True)


def weekly(city: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """The same cases, with a row for each week and cell of twice the size."""
    cases = _simulate(city)
    side = 2 * _CELL
    origin = city.total_bounds[:2] - _CELL  # so that these are the cells that `count_events` lays over the city
    corners, square = np.unique(origin + (cases.xy - origin) // side * side, axis=0, return_inverse=True)

    def total(values: Array) -> Array:
        by_week = np.broadcast_to(values, cases.counts.shape)
        return np.concatenate([np.bincount(square.ravel(), one_week) for one_week in by_week])

    people = total(cases.people)
    columns = {
        "week": WEEKS.repeat(len(corners)),
        "cases": total(cases.counts).astype(int),
        "people": people.astype(int),
        "com": (total(cases.people * city["com"].to_numpy()) / people).round(3),
        "true_rate": total(cases.expected) / people,
    }
    boxes = shapely.box(*corners.T, *(corners + side).T)
    return gpd.GeoDataFrame(columns, geometry=np.tile(boxes, len(WEEKS)), crs=city.crs)
