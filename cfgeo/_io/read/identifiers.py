"""Identifiers that the libraries would lose: a layer's key column, and long integers beside a missing value."""

import json
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._io.read.location import fold
from cfgeo.errors import InputError, name_file_rows

EXACT_INTEGERS = 2**53  # a float holds every whole number below this

_AUTOMATIC_KEY = re.compile(r"(fid|ogc_fid|objectid)(_\d+)?")  # what GDAL and ArcGIS call their row numbers


def with_key(table: pd.DataFrame, name: str, wanted: Collection[str]) -> pd.DataFrame:
    """Move the feature IDs from the index to the column `name`, unless they are mere row numbers that nobody wants."""
    ids = table.index.to_numpy()
    table = table.reset_index(drop=True)
    if not name or name in table.columns:
        return table
    is_row_number = _AUTOMATIC_KEY.fullmatch(fold(name)) and np.array_equal(ids, np.arange(1, len(ids) + 1))
    if not is_row_number or fold(name) in map(fold, wanted):
        table.insert(0, name, ids)
    return table


def with_json_ids(table: pd.DataFrame, content: bytes, source: str, wanted: Collection[str]) -> pd.DataFrame:
    """Add GeoJSON's whole-number `id`s, and refuse a file of which some features were not read.

    GDAL takes such an `id` for the feature's own and renumbers those that repeat. It skips a feature whose `type` is
    misspelt without a word. The text is parsed again only on a sign of either.
    """
    is_row_number = np.array_equal(table.index, np.arange(len(table)))
    table = table.reset_index(drop=True)
    lacks_ids = "id" not in table.columns and (not is_row_number or "id" in map(fold, wanted))
    if not lacks_ids and content.count(b'"geometry"') == len(table):
        return table
    try:
        document = json.loads(content)
        features = document["features"]
        ids = [feature.get("id") for feature in features]
    except (ValueError, LookupError, TypeError, AttributeError):  # GDAL reads more than collections in strict JSON
        return table
    skipped = [number for number, feature in enumerate(features, 1) if feature.get("type") != "Feature"]
    if skipped and len(features) > len(table):
        raise InputError(f'The "type" of {name_file_rows(skipped, source)} is not "Feature". Correct that.')
    if lacks_ids and len(ids) == len(table) and any(value is not None for value in ids):
        column = pd.Series(pd.array(ids))
        table.insert(0, "id", column.astype("int64") if column.dtype == "Int64" and not column.hasnans else column)
    return table


def with_exact_integers(table: pd.DataFrame, reread: Callable[[list[str]], Any]) -> pd.DataFrame:
    """Mend the integers that came as rounded floats. `reread` gives the named columns as an Arrow table."""
    floats = [name for name, dtype in table.dtypes.items() if dtype == np.float64]
    rounded = [name for name in floats if (table[name].abs() >= EXACT_INTEGERS).any()]
    if not rounded:
        return table
    exact = reread(rounded)
    for name in rounded:
        if dtype := {"int64": "Int64", "uint64": "UInt64"}.get(str(exact[name].type)):
            table[name] = pd.array(exact[name].to_pylist(), dtype)
    return table
