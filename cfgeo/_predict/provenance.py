"""The metadata of a table of results, kept in its `attrs` so that a map of it can say what each column is."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

_KEY = "cfgeo"


def describe(table: pd.DataFrame, columns: Iterable[str], metadata: Mapping[str, str]) -> None:
    """Attach the metadata, with the range of each column that they speak of."""
    ranges = {name: _range(table[name]) for name in columns}
    table.attrs[_KEY] = {"metadata": dict(metadata), "ranges": ranges}


def metadata_of(table: pd.DataFrame, name: str | None = None) -> dict[str, str]:
    """The metadata of the table, or of one column. One that has left its range was rescaled since, and has none."""
    if name is not None and not _is_unchanged(table, name):
        return {}
    return dict(table.attrs.get(_KEY, {}).get("metadata", {}))


def described_columns(table: pd.DataFrame) -> list[str]:
    """The results that the metadata still speak of."""
    return [name for name in table.attrs.get(_KEY, {}).get("ranges", ()) if _is_unchanged(table, name)]


def _is_unchanged(table: pd.DataFrame, name: str) -> bool:
    then = table.attrs.get(_KEY, {}).get("ranges", {}).get(name)
    if then is None or name not in table or not is_numeric_dtype(table[name]):
        return False
    now = _range(table[name])
    return not now or (bool(then) and then[0] <= now[0] and now[1] <= then[1])


def _range(column: pd.Series) -> list[float]:
    values = column.to_numpy(float, na_value=np.nan)
    if values.size and np.isfinite(ends := [float(values.min()), float(values.max())]).all():  # this copies nothing
        return ends
    values = values[np.isfinite(values)]
    return [float(values.min()), float(values.max())] if values.size else []
