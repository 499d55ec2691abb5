"""`--covariates`, `--summed` and `--mask`, as the objects that the library takes."""

from __future__ import annotations

import argparse
import os
import re
import zipfile
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from cfgeo._cli.reading import read_other, refuse_unknown_files, vector_file
from cfgeo.errors import InputError

if TYPE_CHECKING:
    from cfgeo._formula import Formula
    from cfgeo._model import Model

_NETCDF_VARIABLE = re.compile(r"(?i)(?!netcdf:)(.+\.nc4?):(.+)")  # spelt as a GeoPackage's layer is


class _Entry(NamedTuple):
    """`[NAME=]SOURCE[#PART]`."""

    name: str | None
    source: str
    part: str | None


class Sources:
    """What a command's options name. Each vector file is read once, when it is first needed."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._entries = [_parse(text) for text in options.covariates]
        self._entries += [_parse(text) for text in options.summed if "=" in text]
        self._summed = list(dict.fromkeys(text.partition("=")[0] for text in options.summed))
        self._opened: dict[str, Any] = {}
        others = [
            text for text in (options.mask, options.boundaries, getattr(options, "support", None)) if text is not None
        ]
        refuse_unknown_files(options, [*others, *(entry.source for entry in self._entries)])

    def __bool__(self) -> bool:
        """Whether any covariate was given or marked."""
        return bool(self._entries or self._summed)

    def mask(self) -> Any:
        """As `mask=` of `Model.predict_grid`."""
        return None if self._options.mask == "none" else self._open(self._options.mask or "data")

    def support(self) -> Any:
        """As `support=` of `fit`."""
        return None if self._options.support is None else self._open(self._options.support)

    def for_units(self, variables: Sequence[str], columns: Collection[str]) -> list[Any] | None:
        """As `covariates=` of a fit with `support=`. An entry comes before the zones' own `columns`."""
        sources, supplied = self._given(variables, ())
        self._require_sources([*supplied, *columns, *getattr(self.support(), "columns", ())])
        return sources or None

    def for_fit(self, variables: Sequence[str], columns: Collection[str]) -> list[Any] | None:
        """As `covariates=` of `fit`. The table's own `columns` are what was observed, so no entry replaces them."""
        sources, supplied = self._given(variables, columns)
        self._require_sources([*supplied, *columns])
        return sources or None

    def for_prediction(self, model: Model) -> list[Any] | None:
        """As `covariates=` of a prediction. A count with no source of its own is shared out from the training rows."""
        from cfgeo._api.summed import summed
        from cfgeo._model import fitted_of

        fitted = fitted_of(model)
        sources, supplied = self._given(fitted.formula.variables, ())
        if fitted.zones is not None:  # the fine units share out their own counts
            return sources or None
        self._require_sources([*supplied, *fitted.data.columns])
        sources += [{name: summed((fitted.data, name))} for name in self._summed if name not in supplied]
        return sources or None

    def supplied(self, formula: Formula) -> list[str]:
        """The variables that a prediction would get. Each source is opened, so one that is at fault is refused."""
        from cfgeo._covariates.roles import Roles
        from cfgeo._covariates.sources import find_sources

        return list(find_sources(self._given(formula.variables, ())[0], Roles.of(formula)))

    def _given(self, variables: Sequence[str], without: Collection[str]) -> tuple[list[Any], list[str]]:
        """The sources, but for entries that name one of `without`; and which of the summed names they supply."""
        sources: list[Any] = []
        supplied: list[str] = []
        for entry in self._entries:
            if entry.name is None and not self._summed:
                sources.append(self._open(entry.source))
            elif entry.name not in without:
                names = self._matched(entry, variables) if entry.name is None else [entry.name]
                supplied += names
                sources += [{name: self._marked(name, entry)} for name in names]
        return sources, supplied

    def _require_sources(self, available: Collection[str]) -> None:
        if lacking := [name for name in self._summed if name not in available]:
            raise InputError(f'--summed {lacking[0]} has no source to sum. Add --covariates "{lacking[0]}=FILE".')

    def _matched(self, entry: _Entry, variables: Sequence[str]) -> list[str]:
        """The variables that a file supplies by name, so that some can be summed and the others not."""
        from cfgeo._covariates.sources import matched_names

        return matched_names(self._open(entry.source), variables)

    def _marked(self, name: str, entry: _Entry) -> Any:
        from cfgeo._api.summed import summed

        source = self._open(entry.source)
        if entry.part is not None:
            source = (source, int(entry.part) if entry.part.isdecimal() else entry.part)
        if name not in self._summed:
            return source
        if isinstance(source, float):
            raise InputError(f"--summed {name} needs a raster or polygons. A constant is each row's or cell's already.")
        return summed(source)

    def _open(self, text: str) -> Any:
        if text not in self._opened:
            self._opened[text] = _source(self._options, text)
        return self._opened[text]


def _parse(text: str) -> _Entry:
    """A file whose own name holds `=` or `#` is taken whole. `FILE#PART` without a name supplies PART."""
    name, equals, rest = text.partition("=")
    if not equals or os.path.exists(text):
        source, part = _split(text)
        return _Entry(part, source, part)
    return _Entry(name, *_split(rest))


def _split(text: str) -> tuple[str, str | None]:
    from cfgeo._covariates.rasters import RASTER_SUFFIXES

    if os.path.exists(text):
        return text, None
    file, _, part = text.rpartition("#")
    if os.path.exists(file) or vector_file(file) or file.lower().endswith(RASTER_SUFFIXES):
        return file, part
    variable = _NETCDF_VARIABLE.fullmatch(text)
    return (variable[1], variable[2]) if variable else (text, None)


def _source(options: argparse.Namespace, text: str) -> Any:
    """The features of `FILE` or `FILE:LAYER`, a number, or else the text: a raster's path or a category."""
    if vector := vector_file(text):
        try:
            return read_other(options, *vector)
        except InputError:
            if not _holds_only_rasters(text):
                raise
    try:
        return float(text)
    except ValueError:
        return text


def _holds_only_rasters(path: str) -> bool:
    """Whether it is a zip archive of rasters, perhaps with notes and tables, and with no layer of features."""
    from cfgeo._covariates.rasters import RASTER_SUFFIXES

    path = os.path.expanduser(path)
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        names = [name.lower() for name in archive.namelist()]
    has_features = any(name.endswith((".shp", ".gpkg", ".geojson")) for name in names)
    return not has_features and any(name.endswith((*RASTER_SUFFIXES, "hdr.adf")) for name in names)
