"""Work out what a user's `covariates=` supplies for each variable."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from geopandas import GeoDataFrame

from cfgeo._covariates.bands import Band
from cfgeo._covariates.classes import class_names
from cfgeo._covariates.features import Attribute, checked_counts
from cfgeo._covariates.rasters import RASTER_SUFFIXES, is_raster, read_bands
from cfgeo._covariates.roles import Roles
from cfgeo._covariates.sampling import Raster
from cfgeo._geo.coordinates import crs_of
from cfgeo.errors import LONG_LIST, InputError, either, option, some, warn

_VECTOR_SUFFIXES = (".shp", ".geojson", ".fgb", ".parquet")
_FILE_SUFFIXES = (*RASTER_SUFFIXES, *_VECTOR_SUFFIXES, ".gpkg", ".zip", ".gz")
_COVARIATES = option("covariates")


@dataclass(frozen=True, eq=False)
class Summed:
    """A source of counts, as `cfgeo.summed` marks it."""

    source: Any


@dataclass(frozen=True)
class Constant:
    value: float | str


Source = Raster | Attribute | Constant
Offers = dict[str, Band | Attribute]


def find_sources(covariates: Any, roles: Roles) -> dict[str, Source]:
    """The source of each variable that `covariates` supplies. Each can be pickled, and needs no open file.

    `covariates` is a raster or GeoDataFrame whose bands or columns are matched by name, a mapping from a name to one
    of those, to `(raster, band)`, `(GeoDataFrame, column)` or a constant, or a list of any of these.
    """
    names = roles.names
    found: dict[str, Source] = {}
    is_list = isinstance(covariates, list | tuple) and not is_raster(covariates)
    entries = [] if covariates is None else covariates if is_list else [covariates]
    for entry in entries:
        if isinstance(entry, Mapping) and not is_raster(entry):
            if unused := [repr(name) for name in entry if name not in names]:
                known = some(names, LONG_LIST)
                warn(_COVARIATES + f" names {some(unused)}, which is not used. The variables are: {known}.")
            new = {name: _source(name, entry[name], roles) for name in names if name in entry}
        elif isinstance(entry, Summed) and isinstance(entry.source, tuple):
            new = {name: _source(name, entry, roles) for name in names if name == entry.source[1]}
            if not new:
                example = either("covariates={'pop': cfgeo.summed((source, 1))}", '--summed "pop=FILE#1"')
                raise InputError("Say which variable is summed, as in " + example + ".")
        else:
            new = _matched(entry, roles)
        if twice := [repr(name) for name in new if name in found]:
            cure = either("Use a dict to say where each comes from.", "Say where each comes from, as in NAME=FILE.")
            raise InputError(_COVARIATES + f" supplies {some(twice)} twice. " + cure)
        found |= new
    return found


def matched_names(value: Any, names: Sequence[str]) -> list[str]:
    """Those of `names` that a raster's bands or a layer's columns supply. There must be one."""
    return list(_matched(value, Roles(names)))


def _unmarked(value: Any) -> tuple[Any, bool]:
    return (value.source, True) if isinstance(value, Summed) else (value, False)


def _offers(value: Any) -> Offers:
    """Everything that a raster or a GeoDataFrame holds, by name. A lone band without a name takes the file's."""
    if isinstance(value, str | os.PathLike) and os.fspath(value).lower().endswith(_VECTOR_SUFFIXES):
        from cfgeo._io.read.files import read

        value = read(value)
    if isinstance(value, GeoDataFrame):
        crs_of(value, either("A GeoDataFrame of covariates", "A file of covariates"))
        return {column: Attribute(value, column) for column in value.columns if column != value.active_geometry_name}
    if not is_raster(value):
        cure = either(
            "Give a raster's path, a GeoDataFrame, or a dict such as "
            "{'elevation': 'dem.tif', 'use': zones, 'pop': 1000}.",
            "Give a raster or a vector file, or a constant with its name, as in NAME=1000.",
        )
        raise InputError(_COVARIATES + f" cannot use a {type(value).__name__}. " + cure)
    bands = read_bands(value)
    names = [band.name for band in bands]
    return {
        band.name if names.count(band.name) == 1 else f"{band.name} (band {index})": band
        for index, band in enumerate(bands, 1)
    }


def _lookup(offers: Offers, name: Any) -> Band | Attribute | None:
    """By exact name, else by the one name that differs only in letter case or outer spaces, else by a file's name."""
    if name in offers:
        return offers[name]
    wanted = str(name).strip().casefold()
    alike = [offer for key, offer in offers.items() if str(key).strip().casefold() == wanted]
    bands = [offer for offer in offers.values() if isinstance(offer, Band)]
    matches = alike or [band for band in bands if wanted in map(str.casefold, band.aliases)]
    return matches[0] if len(matches) == 1 else None


def _matched(value: Any, roles: Roles) -> dict[str, Source]:
    holder, summed = _unmarked(value)
    offers = _offers(holder)
    names = roles.names
    found = {name: offer for name in names if (offer := _lookup(offers, name)) is not None}
    if names and not found:
        problem = _describe(offers) + f", and the formula needs {some(names, LONG_LIST)}. "
        raise InputError(problem + "Say which is which, as in " + _example(names[0], offers) + ".")
    return {name: _prepared(name, offer, summed, roles) for name, offer in found.items()}


def _source(name: str, value: Any, roles: Roles) -> Source:
    if isinstance(value, int | float | np.number | np.bool_):
        if not np.isfinite(value):
            raise InputError(f"The constant for {name!r} must be finite, not {value}.")
        return Constant(float(value))
    if isinstance(value, str) and name in roles.categorical and not _names_a_file(value):
        return Constant(value)
    value, pair_is_summed = _unmarked(value)
    chosen = isinstance(value, tuple) and len(value) == 2
    holder, part = value if chosen else (value, name)
    holder, holder_is_summed = _unmarked(holder)
    return _prepared(name, _choose(name, _offers(holder), part, chosen), pair_is_summed or holder_is_summed, roles)


def _choose(name: str, offers: Offers, part: Any, explicit: bool) -> Band | Attribute:
    bands = [offer for offer in offers.values() if isinstance(offer, Band)]
    if isinstance(part, int | np.integer) and 1 <= part <= len(bands):
        return bands[part - 1]
    if (offer := _lookup(offers, part)) is not None:
        return offer
    pictures = [band for band in bands if not band.is_alpha]
    if len(pictures) == 1 and not explicit:
        return pictures[0]
    steps = {key: offer for key, offer in offers.items() if str(key).startswith(f"{part}[")}
    problem = _describe(steps or offers) + (f": a band for each step of {part!r}" if steps else f", but no {part!r}")
    example = _example(name, steps or offers)
    raise InputError(problem + ". Choose one, as in " + example + "; bands can also be numbered from 1.")


def _prepared(name: str, offer: Band | Attribute, summed: bool, roles: Roles) -> Source:
    categorical = name in roles.categorical
    if summed and categorical:
        raise InputError(f"{name!r} holds categories, which cannot be summed. Give its source unmarked.")
    if isinstance(offer, Attribute):
        return replace(checked_counts(name, offer), summed=True) if summed else offer
    band = offer.detached()
    categorical |= name in roles.coded and not summed
    return Raster(name, band, categorical, summed, class_names(name, band, roles), roles.expected)


def _names_a_file(text: str) -> bool:
    lower = text.lower()
    return lower.endswith(_FILE_SUFFIXES) or lower.startswith("netcdf:") or ("." in text and os.path.isfile(text))


def _example(name: str, offers: Offers) -> str:
    part = next(iter(offers), "name")
    return either(f"covariates={{{name!r}: (source, {part!r})}}", f'--covariates "{name}=FILE#{part}"')


def _describe(offers: Offers) -> str:
    origins = [offer.origin for offer in offers.values() if isinstance(offer, Band)]
    listed = some([repr(name) for name in offers], LONG_LIST)
    if not origins:
        return either("The GeoDataFrame", "The file") + f" has the columns {listed}"
    holder = origins[0] if len(set(origins)) == 1 else "The source"
    return f"{holder} has {listed}"
