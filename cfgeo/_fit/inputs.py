"""The table that `fit`, `predict` and `aggregate` work on, from whatever the caller gave."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from geopandas import GeoDataFrame
from pyproj import CRS

from cfgeo._covariates.roles import Roles
from cfgeo._formula import Formula
from cfgeo._formula.notices import Notices, warn_once
from cfgeo._io.read.files import as_geodataframe, match_columns
from cfgeo.errors import InputError, option, some


def spatial_table(data: Any, wanted: Sequence[str] = (), layer: str | None = None) -> GeoDataFrame:
    """`data` as a GeoDataFrame. A file's headers are matched to the `wanted` names despite case and spaces."""
    if isinstance(data, str | os.PathLike):
        return match_columns(as_geodataframe(data, layer=layer), wanted)
    if layer is not None:
        raise InputError("layer= chooses a layer of a file, but the data are not a path. Leave it out.")
    return as_geodataframe(data)


def with_covariates(
    table: GeoDataFrame,
    covariates: Any,
    names: Sequence[str],
    categorical: Mapping[str, Sequence[Any]],
    formula: Formula | None = None,
) -> GeoDataFrame:
    """A new table with those of the `names` that `covariates` supplies, sampled at its geometries for a fitted model.

    `categorical` has the fitted levels. The `formula` tells which variables are exposures, and which are quantities.
    """
    if covariates is None:
        return table
    from cfgeo._covariates.sources import find_sources

    roles = Roles(names, categorical) if formula is None else Roles.of(formula, categorical)
    return with_sources(table, find_sources(covariates, roles), roles)


def with_training_covariates(table: GeoDataFrame, covariates: Any, formula: Formula) -> GeoDataFrame:
    """As `with_covariates`, before there is a model."""
    if covariates is None:
        return table
    from cfgeo._covariates.rows import warn_of_class_codes
    from cfgeo._covariates.sources import find_sources

    roles = Roles.of(formula)
    sources = find_sources(covariates, roles)
    table = with_sources(table, sources, roles)
    warn_of_class_codes(table, sources, roles)
    return table


def with_sources(
    table: GeoDataFrame,
    sources: Mapping[str, Any],
    roles: Roles,
    notices: Notices | None = None,
    working: CRS | None = None,
) -> GeoDataFrame:
    """A new table with a column from each source. Only the warnings that are new to `notices` are given."""
    from cfgeo._covariates.rows import sample_rows

    notes: list[str] = []
    if replaced := [repr(name) for name in sources if name in table.columns]:
        given = option("covariates")
        notes.append("Both the data and " + given + f" hold {some(replaced)}. The values from " + given + " are used.")
    sampled = sample_rows(table.geometry, sources, roles, notes.append, working)
    with (notices or Notices()).kept():
        for message in notes:
            warn_once(message)
    table = table.copy(deep=False)
    for name in sampled.columns:
        table[name] = sampled[name].array
    return table
