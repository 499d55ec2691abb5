"""xarray's DataArrays and Datasets as rasters, by the CF conventions. Neither xarray nor rioxarray is imported."""

from typing import Any

import numpy as np
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from cfgeo._covariates.bands import ArrayStore, Band
from cfgeo._covariates.frame import Frame
from cfgeo._covariates.legends import flag_names, legend_of
from cfgeo._geo.coordinates import WGS84
from cfgeo._geo.crs import parse_crs
from cfgeo.errors import InputError, some

_DEGREE_NAMES = {"X": {"lon", "long", "longitude", "degrees_east"}, "Y": {"lat", "latitude", "degrees_north"}}
_PLANE_NAMES = {"X": {"x", "easting", "projection_x_coordinate"}, "Y": {"y", "northing", "projection_y_coordinate"}}
_EVEN = 0.02  # of a step: how far a coordinate may be from its place, given axes stored as float32
_KILOMETRES = {"km", "kilometre", "kilometres", "kilometer", "kilometers"}
_NODATA = ("_FillValue", "missing_value", "nodata")


def is_xarray(value: Any) -> bool:
    return hasattr(value, "coords") and hasattr(value, "dims")


def array_bands(value: Any) -> list[Band]:
    """A band for each variable on the two spatial dimensions, and for each step of any other dimension."""
    if not hasattr(value, "data_vars"):
        return _bands(value, value)
    spatial = [array for array in value.data_vars.values() if _dimension(array, "X") and _dimension(array, "Y")]
    if not spatial:
        raise InputError("The xarray Dataset has no variable on x and y, or on lon and lat. Rename its dimensions.")
    return [band for array in spatial for band in _bands(array, value)]


def _bands(array: Any, holder: Any) -> list[Band]:
    origin = "The DataArray" if array.name is None else f"The DataArray {array.name!r}"
    x = _dimension(array, "X")
    y = _dimension(array, "Y")
    if x is None or y is None:
        raise InputError(f"{origin} has the dimensions {some(array.dims)}. Rename two to x and y, or to lon and lat.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{origin} holds {array.dtype} values. Convert them to numbers or to class codes.")
    mapping = _grid_mapping(array, holder)
    crs = _crs(array, holder, mapping, origin, (x, y))
    frame = Frame(crs, _transform(array, mapping, crs, origin, (x, y)), (array.sizes[y], array.sizes[x]))
    attributes = array.attrs
    nodata = tuple(float(v) for key in _NODATA if attributes.get(key) is not None for v in np.ravel(attributes[key]))
    legend = legend_of([flag_names(attributes)])
    scaling = (float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0)))
    variable = array.variable.transpose(..., y, x)
    aliases = (str(attributes["long_name"]),) if "long_name" in attributes else ()
    steps = list(np.ndindex(variable.shape[:-2]))
    return [
        Band(origin, name, frame, ArrayStore(variable[step], nodata, None, legend), *scaling, aliases=aliases)
        for name, step in zip(_names(array, len(steps)), steps, strict=True)
    ]


def _names(array: Any, count: int) -> list[str]:
    """rioxarray keeps the descriptions of the bands in `long_name`, and `Dataset.to_array` in a coordinate."""
    described = array.attrs.get("long_name")
    if count == 1:
        return [str(array.name or described or "band 1")]
    labels = [array[name].values for name in array.dims if array.sizes[name] == count]
    for names in (described, *labels):
        if np.shape(names) == (count,) and all(isinstance(name, str) for name in names):
            return [str(name) for name in names]
    return [f"band {index}" if array.name is None else f"{array.name}[{index}]" for index in range(1, count + 1)]


def _labels(array: Any, dimension: Any) -> set[str]:
    attributes = array[dimension].attrs
    return {str(label).lower() for label in (dimension, *map(attributes.get, ("axis", "standard_name", "units")))}


def _dimension(array: Any, axis: str) -> Any:
    return next((d for d in array.dims if _labels(array, d) & (_DEGREE_NAMES[axis] | _PLANE_NAMES[axis])), None)


def _grid_mapping(array: Any, holder: Any) -> dict[str, Any]:
    variables = holder.variables if hasattr(holder, "data_vars") else holder.coords
    names = (array.encoding.get("grid_mapping"), array.attrs.get("grid_mapping"), "spatial_ref", "crs")
    return next((dict(variables[name].attrs) for name in names if name in variables), {})


def _crs(array: Any, holder: Any, mapping: dict[str, Any], origin: str, dimensions: tuple[Any, Any]) -> CRS:
    try:
        return parse_crs(CRS.from_cf(mapping))
    except (CRSError, KeyError):
        stated = array.attrs.get("crs", holder.attrs.get("crs"))
    if stated is not None:
        return parse_crs(stated)
    if all(_labels(array, name) & _DEGREE_NAMES[axis] for name, axis in zip(dimensions, "XY", strict=True)):
        return WGS84
    raise InputError(f"{origin} has no CRS. Assign one with rioxarray, as in array.rio.write_crs('EPSG:32630').")


def _transform(array: Any, mapping: dict[str, Any], crs: CRS, origin: str, dimensions: tuple[Any, Any]) -> Affine:
    """From the coordinates, which follow any slicing. A rotated raster has none, only a stored transform."""
    text = mapping.get("GeoTransform")
    stored = Affine.from_gdal(*map(float, text.split())) if isinstance(text, str) else None
    if stored is not None and (stored.b or stored.d) and not any(name in array.coords for name in dimensions):
        return stored
    lines = []
    for name, usual in zip(dimensions, (stored.a, stored.e) if stored else (0.0, 0.0), strict=True):
        centres = np.asarray(array[name], np.float64)
        if crs.is_projected and _labels(array, name) & _KILOMETRES:
            centres = centres * 1000 / crs.axis_info[0].unit_conversion_factor
        step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else usual
        is_placed = name in array.coords and len(centres) and step
        if not is_placed or not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < _EVEN * abs(step):
            raise InputError(
                f"{origin} has no evenly spaced coordinates along {name!r}. Sort it with sortby(), or interpolate it "
                "to a regular grid."
            )
        lines.append((float(step), float(centres[0] - step / 2)))
    (dx, left), (dy, top) = lines
    return Affine(dx, 0, left, 0, dy, top)
