"""The table that `fit`, `predict` and `aggregate` work on, from whatever the caller gave."""

import os
from collections.abc import Collection, Sequence
from typing import Any

from geopandas import GeoDataFrame

from cfgeo._io.read.files import as_geodataframe, match_columns
from cfgeo.errors import InputError, some, warn


def spatial_table(data: Any, wanted: Sequence[str] = (), layer: str | None = None) -> GeoDataFrame:
    """`data` as a GeoDataFrame. A file's headers are matched to the `wanted` names despite case and spaces."""
    if isinstance(data, str | os.PathLike):
        return match_columns(as_geodataframe(data, layer=layer), wanted)
    if layer is not None:
        raise InputError("layer= chooses a layer of a file, but the data are not a path. Leave it out.")
    return as_geodataframe(data)


def with_covariates(
    table: GeoDataFrame, covariates: Any, names: Sequence[str], categorical: Collection[str]
) -> GeoDataFrame:
    """A new table with those of the `names` that `covariates` supplies, sampled at its geometries."""
    if covariates is None:
        return table
    from cfgeo._geo.covariates import sample_covariates

    sampled = sample_covariates(table.geometry, covariates, names, categorical)
    if replaced := [repr(name) for name in sampled.columns if name in table.columns]:
        warn(f"Both the data and covariates= hold {some(replaced)}. The values from covariates= are used.")
    table = table.copy(deep=False)
    for name in sampled.columns:
        table[name] = sampled[name].array
    return table
