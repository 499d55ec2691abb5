"""Work out what a user's `covariates=` supplies for each variable."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from geopandas import GeoDataFrame

from cfgeo._geo.coordinates import crs_of
from cfgeo._geo.rasters import Band, read_bands
from cfgeo.errors import LONG_LIST, InputError, some, warn

_FILE_SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".asc", ".nc", ".jp2", ".gpkg", ".shp", ".geojson")


@dataclass(frozen=True, eq=False)
class Attribute:
    """A column of a vector layer."""

    features: GeoDataFrame
    column: str


@dataclass(frozen=True)
class Constant:
    value: float | str


Source = Band | Attribute | Constant


def find_sources(covariates: Any, names: Sequence[str], categorical: Collection[str]) -> dict[str, Source]:
    """The source of each of `names` that `covariates` supplies.

    `covariates` is a raster or GeoDataFrame whose bands or columns are matched by name, a mapping from a name to one
    of those, to `(raster, band)`, `(GeoDataFrame, column)` or a constant, or a list of any of these.
    """
    found: dict[str, Source] = {}
    entries = [] if covariates is None else covariates if isinstance(covariates, list | tuple) else [covariates]
    for entry in entries:
        if isinstance(entry, Mapping):
            if unused := [repr(name) for name in entry if name not in names]:
                warn(
                    f"covariates= names {some(unused)}, which is not used. The variables are: {some(names, LONG_LIST)}."
                )
            new = {name: _source(name, entry[name], name in categorical) for name in names if name in entry}
        else:
            new = _matched(entry, names)
        if twice := [repr(name) for name in new if name in found]:
            raise InputError(f"covariates= supplies {some(twice)} twice. Use a dict to say where each comes from.")
        found |= new
    return found


def raster_path(value: Any) -> str | None:
    """The absolute path of a raster given as a path or as an open rasterio dataset."""
    if hasattr(value, "read_masks"):
        value = value.name
    return os.path.abspath(os.path.expanduser(value)) if isinstance(value, str | os.PathLike) else None


def _offers(value: Any) -> dict[str, Source]:
    """Everything that a raster or a GeoDataFrame holds, by name. A lone band without a name takes the file's."""
    if isinstance(value, GeoDataFrame):
        crs_of(value, "A GeoDataFrame of covariates")
        return {column: Attribute(value, column) for column in value.columns if column != value.active_geometry_name}
    if (path := raster_path(value)) is None:
        raise InputError(
            f"covariates= cannot use a {type(value).__name__}. Give a raster's path, a GeoDataFrame, or a dict such "
            "as {'elevation': 'dem.tif', 'use': zones, 'pop': 1000}."
        )
    bands = read_bands(path)
    names = [band.name or (Path(path).stem if len(bands) == 1 else f"band {band.index}") for band in bands]
    return {
        name if names.count(name) == 1 else f"{name} (band {band.index})": band
        for name, band in zip(names, bands, strict=True)
    }


def _lookup(offers: dict[str, Source], name: Any) -> Source | None:
    """By exact name, else by the one name that differs only in letter case or outer spaces."""
    if name in offers:
        return offers[name]
    alike = [key for key in offers if str(key).strip().casefold() == str(name).strip().casefold()]
    return offers[alike[0]] if len(alike) == 1 else None


def _matched(value: Any, names: Sequence[str]) -> dict[str, Source]:
    offers = _offers(value)
    found = {name: source for name in names if (source := _lookup(offers, name)) is not None}
    if names and not found:
        raise InputError(
            f"{_describe(value, offers)}, and the formula needs {some(names, LONG_LIST)}. "
            f"Say which is which, as in covariates={{{names[0]!r}: (source, {next(iter(offers), 'name')!r})}}."
        )
    return found


def _source(name: str, value: Any, categorical: bool) -> Source:
    if isinstance(value, int | float | np.number | np.bool_):
        if not np.isfinite(value):
            raise InputError(f"The constant for {name!r} must be finite, not {value}.")
        return Constant(float(value))
    if isinstance(value, str) and categorical and not _names_a_file(value):
        return Constant(value)
    chosen = isinstance(value, tuple) and len(value) == 2
    holder, part = value if chosen else (value, name)
    offers = _offers(holder)
    if isinstance(part, int) and not isinstance(holder, GeoDataFrame) and 1 <= part <= len(offers):
        return list(offers.values())[part - 1]
    if (source := _lookup(offers, part)) is not None:
        return source
    if len(offers) == 1 and not chosen and not isinstance(holder, GeoDataFrame):
        return next(iter(offers.values()))
    raise InputError(
        f"{_describe(holder, offers)}, but no {part!r}. Choose one, as in "
        f"covariates={{{name!r}: (source, {next(iter(offers), 'name')!r})}}; bands can also be numbered from 1."
    )


def _names_a_file(text: str) -> bool:
    return text.lower().endswith(_FILE_SUFFIXES) or ("." in text and os.path.isfile(text))


def _describe(value: Any, offers: dict[str, Source]) -> str:
    holder = "The GeoDataFrame has the columns" if isinstance(value, GeoDataFrame) else f"{raster_path(value)} has"
    return f"{holder} {some([repr(name) for name in offers], LONG_LIST)}"
