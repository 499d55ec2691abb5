"""From geometry in any CRS to plain coordinates. Coordinates are always (x, y): easting or longitude first."""

from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from geopandas import GeoSeries
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from shapely import GeometryType

from cfgeo.errors import InputError, either, read_option

Array = NDArray[np.float64]
Shapes = NDArray[Any]
"""An array of shapely geometries and None."""

WGS84 = CRS.from_epsg(4326)

_CHUNK = 100_000  # shapes that are copied at a time
_FAR_AWAY = 4e7  # metres; no projection of the Earth puts data there
_OVERSHOOT = 0.001  # degrees by which rounding may carry a coordinate past its limit


def site_coordinates(geometry: GeoSeries, crs: CRS) -> Array:
    """The site of each row in `crs`, as `(n, 2)`; NaN for a missing or empty geometry.

    The site of a line or polygon is its centroid, taken after projecting so that it does not depend on the CRS
    of the input. A place on the far side of the globe, which `crs` cannot express, is put far from everything.
    """
    source = crs_of(geometry)
    shapes = np.asarray(geometry.array)
    xy = np.empty((len(shapes), 2))
    for start in range(0, len(shapes), _CHUNK):
        xy[start : start + _CHUNK] = _sites(shapes[start : start + _CHUNK], source, crs)
    return xy


def _sites(shapes: Shapes, source: CRS, target: CRS) -> Array:
    bounds = shapely.bounds(shapes)
    west, south, east, north = bounds.T
    with np.errstate(invalid="ignore"):
        are_points = not (east - west).any() and not (north - south).any()  # none is missing or infinite either
    if are_points:
        return _checked_move(bounds[:, :2], source, target)
    extended = shapely.get_type_id(shapes) > GeometryType.POINT
    xy = np.empty((len(shapes), 2))
    xy[~extended] = _checked_move(_point_coordinates(shapes[~extended]), source, target)
    xy[extended] = _point_coordinates(shapely.centroid(project_shapes(shapes[extended], source, target)))
    return xy


def _point_coordinates(points: Shapes) -> Array:
    xy = shapely.get_coordinates(points)
    if len(xy) < len(points):
        xy = shapely.bounds(points)[:, :2]
    finite = np.isfinite(xy)
    if not finite.all():
        xy[~finite.all(axis=1)] = np.nan
    return xy


def _checked_move(xy: Array, source: CRS, target: CRS) -> Array:
    check_range(xy, source)
    return move(xy, source, target)


def project_shapes(shapes: Shapes, source: CRS, target: CRS, middle: float | None = None) -> Shapes:
    """The shapes in another CRS. Longitudes are kept together, or near the longitude `middle` if it is given."""
    if source == target and not source.is_geographic:
        return shapes
    return shapely.transform(shapes, lambda xy: unwrap(_checked_move(xy, source, target), target, middle))


def unwrap(xy: Array, crs: CRS, middle: float | None) -> Array:
    """Move longitudes by whole turns to lie near `middle` or, without one, to avoid a split at the antimeridian."""
    if not crs.is_geographic or not len(xy):
        return xy
    x = xy[:, 0]
    if middle is None:
        middle = 180.0 if np.ptp(x) > 180 and np.ptp(x % 360) < 180 else None
    if middle is None or not (np.abs(x - middle) > 180).any():
        return xy
    return np.column_stack([x - 360 * np.round((x - middle) / 360), xy[:, 1]])


def move(xy: Array, source: CRS, target: CRS) -> Array:
    """`(n, 2)` coordinates in another CRS; the same array if the two are equal. NaN stays NaN."""
    if source == target:
        return xy
    moved = np.column_stack(transformer(source, target).transform(xy[:, 0], xy[:, 1]))
    lost = ~np.isfinite(moved).all(axis=1)
    if lost.any():
        moved[lost] = np.where(np.isfinite(xy[lost]).all(axis=1, keepdims=True), _FAR_AWAY, np.nan)
    return moved


def expressible(xy: Array) -> NDArray[np.bool_]:
    """Which results of `move` are true positions."""
    return np.abs(xy[:, 0]) < _FAR_AWAY


@lru_cache(maxsize=64)
def transformer(source: CRS, target: CRS) -> Transformer:
    """A cached transformation: finding one takes longer than using it."""
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"Coordinates cannot be converted from {source.name!r} to {target.name!r}. "
            "Give all data one CRS, or CRSs that are tied to the Earth."
        ) from None


def crs_of(geometry: Any, what: str = "The data") -> CRS:
    """The CRS of a GeoSeries or GeoDataFrame, which must have one."""
    crs = geometry.crs
    if crs is None:
        raise InputError(
            what
            + " must have a CRS, or distances in metres are unknown. State it with "
            + either(
                "data.set_crs(...), for example data.set_crs(4326)", read_option(crs="CODE") + ", such as EPSG:4326"
            )
            + " for longitude and latitude."
        )
    return crs


def degrees_per_unit(crs: CRS) -> float:
    """1 for a geographic CRS in degrees, 0.9 for one in grads."""
    return round(float(np.degrees(crs.axis_info[0].unit_conversion_factor)), 12)


def check_range(xy: Array, crs: CRS) -> None:
    """Refuse coordinates that cannot be longitude and latitude although `crs` says so."""
    if not crs.is_geographic:
        return
    size = np.abs(xy) * degrees_per_unit(crs)
    x, y = (np.max(column, initial=0, where=np.isfinite(column)) for column in size.T)
    if x <= 360 + _OVERSHOOT and y <= 90 + _OVERSHOOT:
        return
    if x <= 90 and y <= 360:
        raise InputError(
            f"Latitudes reach {y:g} degrees, beyond 90: latitude and longitude look swapped. "
            "x must be the longitude, as in "
            + either("geopandas.points_from_xy(longitude, latitude).", read_option(x="LONGITUDE", y="LATITUDE") + ".")
        )
    raise InputError(
        f"The CRS ({crs.name}) is in degrees, but coordinates reach {max(x, y):,.0f}: they look like metres or feet. "
        "State the projected CRS that they are in with "
        + either("data.set_crs(..., allow_override=True) or ", "")
        + read_option(crs="CODE")
        + "."
    )


def has_geometry(shapes: Shapes) -> NDArray[np.bool_]:
    """Which shapes are neither missing nor empty, and have finite coordinates."""
    return np.asarray(np.isfinite(shapely.bounds(shapes)).all(axis=1))
