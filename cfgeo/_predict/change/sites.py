"""Changes at the places of a table."""

from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._geo.coordinates import site_coordinates
from cfgeo._predict.areas.units import default_rows
from cfgeo._predict.beside import Keep, with_kept
from cfgeo._predict.change.contrast import COLUMNS, Contrast
from cfgeo._predict.dated_rows import DatedRows, dated_rows
from cfgeo._predict.predictor import Unseen
from cfgeo._predict.provenance import describe
from cfgeo._predict.rows import rows_to_predict
from cfgeo._progress import bar


def change_at_sites(contrast: Contrast, data: Any, covariates: Any, keep: Keep, progress: bool | None) -> GeoDataFrame:
    """See `Model.change`."""
    fitted = contrast.fitted
    table = default_rows(fitted) if data is None else rows_to_predict(fitted, data, None)
    exposures = [name for name in fitted.formula.offset_variables if name in contrast.cancelling]
    rows = dated_rows(fitted, table, contrast.timeline, covariates, unused=exposures)
    start, end = _pairs(rows, [*fitted.formula.variables, contrast.timeline.axis.column])
    places = rows.table[rows.step == 0]
    geometry = places.geometry
    xy = site_coordinates(geometry, fitted.crs)
    unseen: Unseen = "nodata" if data is None else "raise"
    parts = []
    with bar(len(xy), "Changes", progress) as advance:
        for first in range(0, len(xy), contrast.batch):
            part = slice(first, first + contrast.batch)
            pairs = pd.concat([start[part], end[part]], ignore_index=True)
            parts.append(contrast.columns(xy[part], pairs, geometry.index[part], unseen, advance))
    columns = {name: np.concatenate([part[name] for part in parts]) for name in COLUMNS}
    result = GeoDataFrame(columns, index=geometry.index.copy(), geometry=geometry.array.copy())
    result = with_kept(places, result, keep)
    describe(result, COLUMNS, contrast.metadata)
    return result


def _pairs(rows: DatedRows, names: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each row of the start, and the same row at the end.

    What tells apart the rows of one place and time, as an age group does, stays as it was at the start.
    """
    table = pd.DataFrame(rows.table[[name for name in dict.fromkeys(names) if name in rows.table.columns]])
    table = table.reset_index(drop=True)
    start, later = (np.flatnonzero(rows.step == step) for step in (0, 1))
    places, first = np.unique(rows.place[later], return_index=True)
    end = later[first[np.searchsorted(places, rows.place[start])]]
    at_end = {}
    for name, column in table.items():
        values = pd.DataFrame(
            {"place": rows.place, "step": rows.step, "code": pd.factorize(column)[0]}
        ).drop_duplicates()
        is_held = np.isin(rows.place[start], values["place"][values.duplicated(["place", "step"])])
        at_end[name] = column.array.take(np.where(is_held, start, end))
    return table.iloc[start], pd.DataFrame(at_end)
