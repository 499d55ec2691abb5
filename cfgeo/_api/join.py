"""`cfgeo.join`."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._formula.columns import require
from cfgeo._geo.coordinates import crs_of
from cfgeo._io.read.files import as_geodataframe, match_columns, read_keyed, read_numbered
from cfgeo._io.read.joining import join_by_code
from cfgeo.errors import InputError, message_of


def join(
    table: pd.DataFrame | str | os.PathLike[str],
    boundaries: GeoDataFrame | str | os.PathLike[str],
    on: str | Sequence[str] | Mapping[str, str],
    *,
    layer: str | None = None,
    crs: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> GeoDataFrame:
    """Give each row of a table of area codes its polygon.

    Codes match whether they are stored as numbers or as text. One that has lost its leading zeros, or differs in
    letter case or spacing, matches if only one boundary can be meant. Codes that match nothing, on either side, are
    named in a warning. Several boundaries with one code are merged, with a warning.

    Args:
        table: A DataFrame, or the path of any file that `cfgeo.read` takes. It may have several rows for an area.
        boundaries: A GeoDataFrame, or the path of a vector file.
        on: The column of codes, if both call it the same; else a pair `(the table's, the boundaries')`. For a code
            in several columns, a dict from the table's to the boundaries'.
        layer: The layer of `boundaries`, if that is a file with several.
        crs: The CRS that `boundaries` is in, if that is a file which does not say.
        sheet: The sheet of `table`, as in `cfgeo.read`.
        encoding: The encoding of `table`, as in `cfgeo.read`.
        decimal: The decimal mark of `table`, as in `cfgeo.read`.

    Returns:
        Every row of `table`, in its order and with its index, followed by the columns and the geometry of its
        boundary. A row that matches none has a missing geometry. A name that the table has too ends in `_boundary`.

    Raises:
        InputError: If a file cannot be read, a column is missing, the boundaries lack a CRS, or no code matches.

    Examples:
        >>> import cfgeo, pandas
        >>> counties = cfgeo.datasets.load("nc_sids").head(2)
        >>> visits = pandas.DataFrame({"county": counties["fips"].astype(int), "visits": [3, 5]})
        >>> cfgeo.join(visits, counties, on=("county", "fips"))["name"].tolist()
        ['Ashe', 'Alleghany']
    """
    left, right = _key_columns(on)
    if isinstance(boundaries, str | os.PathLike):
        boundaries = match_columns(read_numbered(boundaries, layer=layer, crs=crs, keys=right).table, right)
    elif layer is not None or crs is not None:
        raise InputError("layer and crs describe a file, but the boundaries are not a path. Leave them out.")
    areas = as_geodataframe(boundaries)
    crs_of(areas, "The boundaries")
    naming: AbstractContextManager[None] = nullcontext()
    if isinstance(table, str | os.PathLike):
        file = read_keyed(table, left, sheet=sheet, encoding=encoding, decimal=decimal)
        table = match_columns(file.table, left)
        naming = file.naming_rows()
    elif not isinstance(table, pd.DataFrame):
        raise InputError(f"The table must be a DataFrame or the path of a file, not {type(table).__name__}.")
    elif (sheet, encoding, decimal) != (None, None, None):
        raise InputError("sheet, encoding and decimal describe a file, but the table is not a path. Leave them out.")
    table = _with_keys(table, left, "table")
    areas = _with_keys(areas, right, "boundaries")
    with naming:
        return join_by_code(table, areas, left, right)


def _key_columns(on: Any) -> tuple[list[str], list[str]]:
    """The table's and the boundaries'."""
    match on:
        case str(name) | [str(name)]:
            return [name], [name]
        case [str(left), str(right)]:
            return [left], [right]
        case Mapping() if on and all(isinstance(name, str) for pair in on.items() for name in pair):
            return list(on), list(on.values())
    raise InputError(f"on must be a column's name, a pair (the table's, the boundaries') or a dict; not {on!r}.")


def _with_keys(table: Any, names: Sequence[str], what: str) -> Any:
    """`table` with these columns, which may have been levels of its index."""
    levels = {name: table.index.get_level_values(name) for name in names if name in table.index.names}
    table = table.assign(**{name: values for name, values in levels.items() if name not in table.columns})
    try:
        require(table, names)
    except InputError as error:
        raise InputError(f"Cannot find the codes of the {what}. " + message_of(error)) from None
    return table
