"""Geometry that a table's own longitude and latitude contradict, as when its CRS or its unit is the wrong one."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cfgeo._geo.coordinates import WGS84, Array, expressible, move
from cfgeo._geo.crs import is_undefined
from cfgeo._io.read.location import are_degrees, degree_columns
from cfgeo.errors import either, name_rows, read_option, warn

_CHECKED = 5_000  # rows, spread through the table: a wrong CRS or zone never affects just a few
_USUAL = 5_000.0  # metres that most rows may be off: more than any datum shift, or a label point beside a centroid
_ANY = 50_000.0  # metres that no row may be off: more than coordinates are displaced for privacy
_ANTIPODE = 2e7  # metres; stands for the distance of a place that is not on the Earth
_FEWEST = 3  # rows: a wrong CRS shows as a pattern
_DEGREE = 111_000.0  # metres, at most
_DECIMALS = (0, 1, 2)  # coarser rounding than this is allowed for
_STANDARDISED = 0.2  # columns whose means are within so many SDs of 0 have been centred, to serve as covariates


def warn_if_contradicted(table: gpd.GeoDataFrame) -> None:
    """Warn if columns named for longitude and latitude put the rows somewhere else than their geometry does."""
    names = degree_columns(table.columns)
    crs = table.crs
    if not names or crs is None or crs.geodetic_crs is None or is_undefined(crs):
        return
    rows = table.iloc[:: len(table) // _CHECKED + 1]
    stated = np.column_stack(
        [pd.to_numeric(rows[name], errors="coerce").to_numpy(float, na_value=np.nan) for name in names]
    )
    bounds = shapely.bounds(np.asarray(rows.geometry.array))
    known = are_degrees(stated) & stated.any(axis=1) & np.isfinite(bounds).all(axis=1) & bounds.any(axis=1)
    if 2 * are_degrees(stated).sum() < np.isfinite(stated).all(axis=1).sum() or known.sum() < _FEWEST:
        return  # the columns hold something else than degrees, or next to nothing
    if _is_standardised(stated[known]):
        return
    corners = [move(bounds[known][:, part], crs, WGS84) for part in (slice(2), slice(2, 4))]
    off = np.zeros(len(rows))
    off[known] = _distance(corners[0], stated[known]) - _distance(*corners) - _rounding(stated[known])
    off[known] = np.where(expressible(corners[0]), off[known], _ANTIPODE)
    wrong = off > (_USUAL if np.median(off[known]) > _USUAL else _ANY)
    if wrong.any():
        warn(
            f"The columns {names[0]!r} and {names[1]!r} contradict the coordinates in {crs.name}, by about "
            f"{np.median(off[wrong]) / 1000:,.0f} km in {name_rows(rows.index, wrong)}. Check the CRS, its unit "
            "(kilometres are not metres) and which column is x; or use the degrees, with "
            + read_option(x=names[0], y=names[1], crs="EPSG:4326")
            + either(" or geopandas.points_from_xy.", ".")
        )


def _distance(a: Array, b: Array) -> Array:
    return np.asarray(WGS84.get_geod().inv(*a.T, *b.T)[2])  # type: ignore[union-attr]


def _rounding(degrees: Array) -> float:
    """The metres by which rounding may have moved these coordinates."""
    return next((_DEGREE / 10**digits for digits in _DECIMALS if np.allclose(degrees, degrees.round(digits), 0)), 0.0)


def _is_standardised(columns: Array) -> bool:
    """Centred on 0, or scaled to run from 0 to 1."""
    is_centred = (np.abs(columns.mean(axis=0)) < _STANDARDISED * columns.std(axis=0)).all()
    return bool(is_centred or (columns.min() >= 0 and columns.max() <= 1))
