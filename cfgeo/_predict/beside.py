"""Results beside the columns of the table that they are for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from geopandas import GeoDataFrame

from cfgeo._formula.columns import require
from cfgeo._formula.notices import warn_once
from cfgeo._io.write.gpkg import free_name
from cfgeo.errors import InputError, some

Keep = bool | str | Sequence[str]


def kept_names(keep: Keep) -> list[str]:
    """The columns that `keep` names one by one."""
    if isinstance(keep, bool | np.bool_):
        return []
    names = [keep] if isinstance(keep, str) else list(keep) if np.iterable(keep) else None
    if names is None:
        raise InputError(f"keep must be True, False, or the names of columns; not {keep!r}.")
    return list(dict.fromkeys(names))


def with_kept(table: GeoDataFrame, results: GeoDataFrame, keep: Keep) -> GeoDataFrame:
    """The columns of `table` that `keep` asks for, and then the `results` for its rows."""
    names = kept_names(keep)
    require(table, names, "It was asked to be kept.")
    if not names and not (isinstance(keep, bool | np.bool_) and keep):
        return results
    if names:
        table = table[list(dict.fromkeys([*names, table.active_geometry_name]))]
    columns = {name: column.array for name, column in results.items() if name != results.active_geometry_name}
    return beside(table, columns, "The data")


def beside(table: GeoDataFrame, columns: Mapping[str, Any], what: str) -> GeoDataFrame:
    """A new table with the `columns` added by position. Any of its own that has one of their names is renamed."""
    taken = [*columns, *map(str, table.columns)]
    renames = {name: free_name(f"{name}_input", taken) for name in columns if name in table.columns}
    if renames:
        warn_once(f"{what} already have {some(list(renames))}. Their own are kept as {some(list(renames.values()))}.")
    geometry = table.active_geometry_name
    return table.rename(columns=renames).set_geometry(renames.get(geometry, geometry)).assign(**columns)
