"""Choose the metric CRS that a model works in."""

from typing import Any

import numpy as np
import shapely
from geopandas import GeoSeries
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import AzimuthalEquidistantConversion
from pyproj.exceptions import CRSError

from cfgeo._geo.coordinates import WGS84, Array, check_range, crs_of, degrees_per_unit, expressible, move
from cfgeo.errors import InputError, either, option, read_option, warn

SMALL_ERROR = 0.01
"""A CRS in metres that distorts distances by less than this is kept."""

LARGE_ERROR = 0.05
"""A distortion above this draws a warning."""

_UTM_ERROR = 0.0025  # reached about one degree beyond the edge of a zone
_SAMPLE = 256  # rows; distortion changes slowly, so few sites show it
_FEWEST_SAMPLED = 32  # with fewer geometries among the sampled rows, every row is looked at
_STEP = 100.0  # metres: short enough to be local, and long enough to be clear of rounding
_BULK = 0.99  # of the sites; the rest may be strays
_OWN_CRS_ALLOWANCE = 1.5  # the data's own CRS is kept if it distorts at most this many times as much as ours
_UTM_LATITUDES = (-80, 84)  # where UTM is defined
_UTM_NORTH = 32601  # the EPSG code of zone 1; the other zones follow it
_UTM_SOUTH = 32701
_UTM_WIDTH = 6  # degrees
_UTM_ZONES = 60
_DEGREE_LIMITS = (360, 90)  # of longitude and latitude
_KILOMETRE = 1000
_MAX_KILOMETRES = 65_000  # the easting of a Gauss-Kruger zone may start with its number, up to 64
_AREA_MARGIN = 4.0  # degrees by which countries stretch a zone beyond its stated area
_HALF_THE_WORLD = 180  # degrees of longitude
_MOSTLY_INSIDE = 0.9  # of the sites

_WORKING_CRS = option("crs", flag="--model-crs")
_STATE_CRS = either("data.set_crs(CODE, allow_override=True) or ", "") + read_option(crs="CODE")


def check_places(geometry: GeoSeries) -> None:
    """Refuse coordinates that cannot be in their stated CRS, and warn of those that seem to be in another unit."""
    source = crs_of(geometry)
    xy = _sample(geometry)
    check_defined(geometry)
    check_range(xy, source)
    _warn_of_unit(xy, source)


def choose_crs(geometry: GeoSeries, requested: Any = None) -> CRS:
    """The CRS in metres to measure distances in.

    That is `requested` if given; else the data's own CRS if it is in metres and distorts little over the data;
    else their UTM zone if they fit one; else an azimuthal equidistant projection centred on them.
    """
    source = crs_of(geometry)
    xy = _sample(geometry)
    check_places(geometry)
    if requested is None:
        crs, error = _best(xy, source)
    else:
        crs = parse_crs(requested)
        if not in_metres(crs):
            raise InputError(
                _WORKING_CRS + f" must be a projected CRS in metres, and {crs.name!r} is not. Leave it out."
            )
        error = scale_error(move(xy, source, crs), crs)
        if not np.isfinite(error):
            raise InputError(
                f"The data lie outside the area that {crs.name!r} can map. Leave " + _WORKING_CRS + " out."
            )
    if error > LARGE_ERROR:
        cure = (
            "Fit smaller regions separately"
            if requested is None
            else "Leave " + _WORKING_CRS + " out to have one chosen"
        )
        warn(f"Distances in {crs.name} are off by up to {error:.0%} over the data. " + cure + ".")
    return crs


def parse_crs(value: Any) -> CRS:
    """A two-dimensional CRS from anything that pyproj understands."""
    try:
        return _flat(CRS.from_user_input(value))
    except CRSError:
        raise InputError(f"{value!r} is not a known CRS. Give an EPSG code such as 'EPSG:32654'.") from None


def is_undefined(crs: CRS) -> bool:
    """Whether `crs` is what GDAL makes of a GeoPackage's `srs_id` -1 or 0, which say that no CRS is known."""
    return crs.name.lower().replace("_", " ").removeprefix("gcs ").startswith("undefined")


def check_defined(geometry: GeoSeries) -> None:
    """Warn of what an undefined CRS is taken for, or refuse it where degrees would pass for metres."""
    crs = geometry.crs
    if not is_undefined(crs):
        return
    problem = f"The CRS of the data is undefined ({crs.name})"
    cure = "State it with " + _STATE_CRS + ", such as EPSG:4326 for longitude and latitude."
    if not crs.is_geographic and (np.abs(_sample(geometry)) <= _DEGREE_LIMITS).all():
        raise InputError(f"{problem}, and the coordinates could be degrees. " + cure)
    warn(f"{problem}, so the coordinates are taken as {'degrees' if crs.is_geographic else 'metres'}. " + cure)


def _flat(crs: CRS) -> CRS:
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def in_metres(crs: CRS) -> bool:
    """Whether `crs` is a plane whose unit is the metre."""
    return (crs.is_projected or crs.is_engineering) and crs.axis_info[0].unit_conversion_factor == 1


def scale_error(xy: Array, crs: CRS) -> float:
    """The largest relative error of short distances, in any direction, at `xy`; a stray 1 % of sites is ignored."""
    geodetic = crs.geodetic_crs
    geod = crs.get_geod()
    if geodetic is None or geod is None:  # a local plane is true by definition
        return 0.0
    stacked = move(np.concatenate([xy, xy + [_STEP, 0], xy + [0, _STEP]]), crs, geodetic) * degrees_per_unit(geodetic)
    here = np.tile(stacked[: len(xy)], (2, 1))
    ahead = stacked[len(xy) :]
    azimuth, _, length = geod.inv(*here.T, *ahead.T)
    ground = (length / _STEP * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])).T
    jacobian = ground.reshape(2, len(xy), 2).swapaxes(0, 1)
    valid = np.isfinite(jacobian).all(axis=(1, 2))
    errors = np.full(len(xy), np.inf)
    with np.errstate(divide="ignore"):
        errors[valid] = np.abs(1 / np.linalg.svd(jacobian[valid], compute_uv=False) - 1).max(axis=1)
    return float(np.sort(errors)[int(_BULK * (len(xy) - 1))])


def _sample(geometry: GeoSeries) -> Array:
    """A corner of the bounds of a few hundred rows, spread through the table."""
    shapes = np.asarray(geometry.array)
    for count in (_SAMPLE, len(shapes)):
        rows = np.linspace(0, len(shapes) - 1, min(count, len(shapes))).astype(np.intp)
        xy = shapely.bounds(shapes[rows])[:, :2]
        xy = xy[np.isfinite(xy).all(axis=1)]
        if len(xy) >= _FEWEST_SAMPLED:
            break
    if not len(xy):
        raise InputError("No row has a geometry: the table is empty, or every geometry is missing or empty.")
    return xy[:: max(1, len(xy) // _SAMPLE)]


def _best(xy: Array, source: CRS) -> tuple[CRS, float]:
    own = scale_error(xy, source) if in_metres(source) else np.inf
    if own <= SMALL_ERROR:
        return _flat(source), own
    lonlat = move(xy, source, WGS84)
    if not expressible(lonlat).all():
        raise InputError(
            f"Some coordinates are not on the Earth in the stated CRS ({source.name}). "
            "State the right one with " + _STATE_CRS + "."
        )
    lon, lat = _centre(lonlat)
    if _UTM_LATITUDES[0] <= lat <= _UTM_LATITUDES[1]:
        utm = CRS.from_epsg((_UTM_NORTH if lat >= 0 else _UTM_SOUTH) + int((lon + 180) // _UTM_WIDTH) % _UTM_ZONES)
        error = scale_error(move(lonlat, WGS84, utm), utm)
        if error <= _UTM_ERROR:
            return utm, error
    centred = _centred(round(lon, 1), round(lat, 1))
    error = scale_error(move(lonlat, WGS84, centred), centred)
    # A continental CRS that is about as good as ours is worth more to its user than a custom one.
    return (_flat(source), own) if own <= min(_OWN_CRS_ALLOWANCE * error, LARGE_ERROR) else (centred, error)


def _centre(lonlat: Array) -> tuple[float, float]:
    """The middle of the data's extent on the sphere, which no antimeridian or pole disturbs."""
    lon, lat = np.radians(lonlat).T
    unit = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = (unit.min(axis=1) + unit.max(axis=1)) / 2
    return float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def _centred(lon: float, lat: float) -> CRS:
    name = f"Azimuthal equidistant at {abs(lat):g}{'N' if lat >= 0 else 'S'} {abs(lon):g}{'E' if lon >= 0 else 'W'}"
    return CRS(ProjectedCRS(AzimuthalEquidistantConversion(lat, lon), name=name, geodetic_crs=WGS84).to_wkt())


def _warn_of_unit(xy: Array, crs: CRS) -> None:
    """Degrees or kilometres labelled as metres: small coordinates, judged by the region that the CRS is meant for."""
    xy = xy[xy.any(axis=1)]  # (0, 0) has a warning of its own
    if not crs.is_projected or not len(xy) or np.abs(xy).max() > _MAX_KILOMETRES or (area := _area(crs)) is None:
        return
    is_outside = not _inside(xy[:1], crs, area, 0.0).all()
    is_regional = _width(area) < _HALF_THE_WORLD
    could_be_degrees = (np.abs(xy) <= _DEGREE_LIMITS).all()
    degrees = "If they are longitude and latitude, say so with " + either(
        "data.set_crs(4326, allow_override=True).", read_option(crs="EPSG:4326") + "."
    )
    if (is_outside or is_regional) and _inside(xy * _KILOMETRE, crs, area, _AREA_MARGIN).mean() >= _MOSTLY_INSIDE:
        warn(
            f"The coordinates reach only {np.abs(xy).max():,.0f}, so in {crs.name} they look like "
            f"{'degrees or ' * bool(could_be_degrees)}kilometres. If they are kilometres, multiply them by 1,000"
            + either(", as with data.set_geometry(data.scale(1000, 1000, origin=(0, 0))).", ".")
            + (" " + degrees if could_be_degrees else "")
        )
    elif could_be_degrees and is_outside:
        warn(f"The CRS ({crs.name}) is projected, but the coordinates look like degrees. " + degrees)


def _area(crs: CRS) -> Any:
    """A CRS from a .prj file or a PROJ string has no area of its own, but its entry in the registry has."""
    if crs.area_of_use is None and (code := crs.to_authority()) is not None:
        return CRS.from_authority(*code).area_of_use
    return crs.area_of_use


def _width(area: Any) -> float:
    return (area.east - area.west) % 360 or 360


def _inside(xy: Array, crs: CRS, area: Any, margin: float) -> NDArray[np.bool_]:
    lon, lat = move(xy, crs, WGS84).T
    within_longitudes = (lon - area.west + margin) % 360 <= _width(area) + 2 * margin
    return (area.south - margin <= lat) & (lat <= area.north + margin) & within_longitudes
