"""Find the bands of a raster that is given as a path, as a rasterio dataset or as an xarray object."""

import os
import re
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from affine import Affine

from cfgeo._covariates.arrays import array_bands, is_xarray
from cfgeo._covariates.bands import Band, FileStore, OpenStore, inspected, readable
from cfgeo._covariates.frame import Frame
from cfgeo._geo.coordinates import WGS84
from cfgeo._geo.crs import parse_crs
from cfgeo._geo.grid import Grid
from cfgeo.errors import InputError, either

RASTER_SUFFIXES = (
    ".tif", ".tiff", ".vrt", ".img", ".asc", ".nc", ".nc4", ".jp2", ".bil", ".grd", ".flt", ".hgt",
    ".rst", ".sdat", ".grib", ".grib2", ".grb", ".grb2", ".hdf", ".h5",
)  # fmt: skip

_MOST_TRIED = 50  # files of an archive in which none has the suffix of a raster

_VARIABLE = re.compile(r'(?i)netcdf:"?(.+?)"?:([^:"]+)')  # GDAL's and rasterio's names for one variable of a file
_MEMBER = re.compile(r"(?i)(?:zip://|/vsizip/)?(.+?\.zip)(?:[!/\\]+(.*))?")
_DEGREES = (re.compile(r"(?i)degrees?_?e(ast)?"), re.compile(r"(?i)degrees?_?n(orth)?"))  # the units that CF allows


def is_raster(value: Any) -> bool:
    """Whether `value` is of a kind that `read_bands` takes."""
    is_rasterio = any(hasattr(value, name) for name in ("read_masks", "bidx")) or _is_memory_file(value)
    return isinstance(value, str | os.PathLike) or is_rasterio or is_xarray(value)


def grid_of_raster(raster: Any, what: str) -> Grid:
    """The same cells, with north at the top even if the raster's rows run northwards, as xarray's often do."""
    first, *others = (band.frame for band in read_bands(raster))
    if any(frame != first for frame in others):
        cure = "rasters.zip/dem.tif or netcdf:climate.nc:rain"
        raise InputError(what + " holds rasters on different grids. Name one, as in " + cure + ".")
    a, b, c, d, e, f = first.transform[:6]
    transform = Affine(a, b, c, d, -e, f + e * first.shape[0]) if e > 0 else first.transform
    return Grid.from_transform(transform, first.shape, first.crs)


def _is_memory_file(value: Any) -> bool:
    return hasattr(value, "getbuffer") and hasattr(value, "exists")


def read_bands(value: Any) -> list[Band]:
    """Describe each band, or each variable of a container, or each raster in an archive. No pixel is read."""
    if is_xarray(value):
        return array_bands(value)
    if hasattr(value, "bidx"):  # as `rasterio.band` makes it
        return [_dataset_bands(value.ds)[index - 1] for index in np.ravel(value.bidx)]
    if _is_memory_file(value):
        if value.closed or not len(value):
            raise InputError("The rasterio MemoryFile is closed or empty. Pass it while it holds a raster.")
        with readable("The MemoryFile"):
            return _dataset_bands(value.open())
    if hasattr(value, "read_masks"):
        return _dataset_bands(value)
    text = os.fspath(value)
    variable = _VARIABLE.fullmatch(text)
    located = _locations(variable[1] if variable else text)
    if variable:
        located = [(f'NETCDF:"{location}":{variable[2]}', origin) for location, origin in located]
    return _placed(located)


def _locations(text: str) -> list[tuple[str, str]]:
    """GDAL's name and the user's for each raster that a path stands for. Only local files are opened."""
    path = os.path.abspath(os.path.expanduser(text))
    if (match := _MEMBER.fullmatch(text)) and os.path.isfile(archive := os.path.expanduser(match[1])):
        return _members(os.path.abspath(archive), (match[2] or "").replace("\\", "/"))
    if not os.path.exists(path):
        raise InputError(f"The raster {path} does not exist.")
    return [(_unpacked(path), path)]


def _unpacked(location: str) -> str:
    return f"/vsigzip/{location}" if location.lower().endswith(".gz") else location


def _members(archive: str, wanted: str) -> list[tuple[str, str]]:
    try:
        with zipfile.ZipFile(archive) as opened:
            names = sorted(name for name in opened.namelist() if not PurePosixPath(name).name.startswith("._"))
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{archive} cannot be read as a zip archive ({error}). Download or pack it again.") from None
    rasters = [name for name in names if name.lower().removesuffix(".gz").endswith(RASTER_SUFFIXES)]
    rasters += [name for name in names if name.lower().endswith("/hdr.adf")]
    rasters = rasters or [name for name in names[:_MOST_TRIED] if _opens(f"/vsizip/{archive}/{name}")]
    chosen = [name for name in names if wanted in (name, PurePosixPath(name).name)] if wanted else rasters
    if not chosen:
        vector = "For a vector file, " + either("pass cfgeo.read(path).", "name it as ARCHIVE:LAYER.")
        held = f"Its rasters are: {', '.join(rasters)}." if rasters else vector
        raise InputError(f"{archive} holds no raster{f' {wanted!r}' if wanted else ''}. " + held)
    return [(_unpacked(f"/vsizip/{archive}/{name}"), f"{archive}/{name}") for name in chosen]


def _opens(location: str) -> bool:
    try:
        with inspected(location, location) as dataset:
            return bool(dataset.crs)
    except InputError:
        return False


def _placed(located: list[tuple[str, str]]) -> list[Band]:
    """The bands of those rasters that have a place, as one must. A container also has variables such as time bounds."""
    bands: list[Band] = []
    refusals = []
    for location, origin in located:
        try:
            bands += _file_bands(location, origin)
        except InputError as refusal:
            refusals.append(refusal)
    if not bands:
        raise refusals[0]
    return bands


def _file_bands(location: str, origin: str) -> list[Band]:
    with inspected(location, origin) as dataset:
        if dataset.count:
            return _described(dataset, origin, location)
        variables = [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    if not variables:
        raise InputError(f"{origin} has no raster band. Save the variable that you need as a GeoTIFF.")
    variables.sort(key=lambda name: name.endswith(("bnds", "bounds")))  # their refusals say least
    return _placed([(variable, origin) for variable in variables])


def _dataset_bands(dataset: Any) -> list[Band]:
    """A dataset that only reads a file is read from that file, by blocks. Any other is copied when it is chosen."""
    is_file = os.path.isfile(dataset.name)
    if dataset.closed and not is_file:
        raise InputError(f"The rasterio dataset {dataset.name} is closed. Pass it while it is open.")
    if dataset.closed or (is_file and not dataset.count):
        return read_bands(dataset.name)
    if is_file and dataset.mode == "r":
        bands = read_bands(dataset.name)
        if bands[0].frame.shape == dataset.shape and bands[0].frame.transform == dataset.transform:
            return bands
    if dataset.mode == "w":
        raise InputError(f"The rasterio dataset {dataset.name} is open only for writing. Close it first.")
    if not dataset.count:
        raise InputError(f"The rasterio dataset {dataset.name} has no band. Open one of its subdatasets.")
    return _described(dataset, dataset.name, None)


def _described(dataset: Any, origin: str, location: str | None) -> list[Band]:
    from rasterio.enums import ColorInterp

    frame = _frame(dataset, origin)
    if any(kind.startswith("complex") for kind in dataset.dtypes):
        raise InputError(f"The raster {origin} holds complex numbers. Save the part that you need as a real band.")
    alphas = [role == ColorInterp.alpha for role in dataset.colorinterp]
    is_lone = alphas.count(False) == 1
    file = Path(origin).name
    stem = Path(origin).parent.name if file.lower() == "hdr.adf" else Path(re.sub(r"(?i)\.gz$", "", file)).stem
    bands = []
    for i, index in enumerate(dataset.indexes):
        store = OpenStore(dataset, origin, index) if location is None else FileStore(location, origin, index)
        variable = dataset.tags(index).get("NETCDF_VARNAME") if dataset.driver == "netCDF" else None
        name = f"{variable}[{index}]" if variable and not is_lone else variable
        band = Band(origin, f"band {index}", frame, store, dataset.scales[i], dataset.offsets[i], alphas[i])
        if is_lone and not alphas[i]:
            band = replace(band, name=stem, aliases=(file, stem))
        bands.append(replace(band, name=dataset.descriptions[i] or name or band.name))
    return bands


def _frame(dataset: Any, origin: str) -> Frame:
    units = {key.removesuffix("#units"): unit for key, unit in dataset.tags().items() if key.endswith("#units")}
    lon, lat = (next((name for name in units if pattern.fullmatch(units[name])), None) for pattern in _DEGREES)
    is_curvilinear = bool(dataset.tags(ns="GEOLOCATION"))
    is_unplaced = dataset.transform.is_identity or dataset.transform.is_degenerate
    if is_unplaced and (dataset.crs or is_curvilinear):
        raise InputError(
            f"The pixels of {origin} do not lie on an evenly spaced grid. Warp it to one, for example with gdalwarp."
        )
    if not dataset.crs and (is_unplaced or is_curvilinear or not (lon and lat)):
        raise InputError(f"The raster {origin} has no CRS. Assign one, for example with `rio edit-info --crs`.")
    if lon and lat and not is_curvilinear and _runs_along_rows(dataset, lat) and not _runs_along_rows(dataset, lon):
        raise InputError(
            f"{origin} stores longitude before latitude, which GDAL reads the wrong way round. Open it with xarray, "
            "and pass the variable or save it transposed."
        )
    # CF lets a file on longitude and latitude leave out the datum, and GDAL then reports no CRS.
    return Frame(parse_crs(dataset.crs.to_wkt()) if dataset.crs else WGS84, dataset.transform, dataset.shape)


def _runs_along_rows(dataset: Any, axis: str) -> bool:
    """Whether a NetCDF file's coordinate variable is what GDAL has taken for x."""
    if dataset.driver != "netCDF":
        return False
    with inspected(f'NETCDF:"{dataset.files[0]}":{axis}', dataset.name) as variable:
        values = variable.read(1)
    middle = dataset.transform.c + dataset.transform.a * dataset.width / 2
    return values.size == dataset.width and abs(values.mean() - middle) < abs(dataset.transform.a)
