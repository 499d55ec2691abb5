"""Zones that are the values of a column, and what was observed in each zone."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from scipy import sparse

from cfgeo._core.arrays import Array
from cfgeo._formula.columns import require
from cfgeo.errors import InputError, name_rows, option, warn

By = str | Sequence[str] | None


def names_a_column(zones: Any, table: pd.DataFrame) -> bool:
    """Whether `aggregate("district")` means a column, there being no such file."""
    return isinstance(zones, str) and zones in table.columns and not os.path.exists(zones)


def grouped(table: GeoDataFrame, by: By, of: str | None = None) -> tuple[GeoDataFrame, sparse.csr_array]:
    """A zone for each value, indexed by it and with the shape of its rows together; and which rows each holds.

    `of` names the table if it is not the data.
    """
    names = [by] if isinstance(by, str) else list(by) if isinstance(by, list | tuple) else []
    if not names or table.active_geometry_name in names:
        raise InputError(option("by") + f" must name a column, or several, other than the geometry; not {by!r}.")
    require(table, names, "It is named by " + option("by") + (f", and is looked for in {of}." if of else "."))
    groups = pd.DataFrame(table[names]).reset_index(drop=True).groupby(names, observed=True)
    codes = groups.ngroup().fillna(-1).to_numpy(np.int64)
    if (codes < 0).all():
        raise InputError(f"{', '.join(names)} is missing in every row, so there are no zones. Name another column.")
    if of is not None and (codes < 0).any():
        warn(f"{', '.join(names)} is missing in {name_rows(table.index, codes < 0, of)}, which are left out.")
    rows = np.flatnonzero(codes >= 0)
    members = sparse.csr_array((np.ones(len(rows)), (codes[rows], rows)), shape=(groups.ngroups, len(table)))
    shapes = np.asarray(table.geometry.array)
    merged = [
        shapely.union_all(shapely.make_valid(shapes[own])) for own in np.split(members.indices, members.indptr[1:-1])
    ]
    return GeoDataFrame(index=groups.size().index, geometry=merged, crs=table.crs), members


def observed_totals(
    shares: sparse.csr_array,
    observed: Array,
    trials: Array | None,
    exposure: Array | None,
    statistic: str,
    per: float | None,
) -> dict[str, Array]:
    """In the units of `pred` and `rate`. If some rows have a prediction and no observation, the others are counted."""
    known = ~np.isnan(observed)
    count = shares @ known.astype(float)

    def total(values: Array) -> Array:
        return np.where(count > 0, shares @ np.where(known, values, 0.0), np.nan)

    events = total(observed if trials is None else observed * trials)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"observed": events if statistic == "total" else total(observed) / count}
        if exposure is not None or per is not None:
            columns["observed_rate"] = (per or 1.0) * events / (count if exposure is None else total(exposure))
    return columns if known.all() else columns | {"observed_rows": count}
