"""Zones at several times: each zone and time is a zone of its own, which holds that time's rows."""

from collections.abc import Collection
from typing import Any

import numpy as np
from geopandas import GeoDataFrame
from scipy import sparse

from cfgeo._fit.fitted import Fitted
from cfgeo._predict.beside import beside
from cfgeo._predict.dated_rows import DatedRows, dated_rows
from cfgeo._predict.rows import rows_to_predict
from cfgeo._predict.times import asked_times
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError, option


def rows_at_times(fitted: Fitted, data: Any, time: Any, covariates: Any) -> DatedRows:
    """`data`, or else the input rows, at each of the times that `time=` asks for."""
    floats = asked_times(fitted, time)
    assert fitted.time is not None
    return dated_rows(fitted, rows_to_predict(fitted, data, None), Timeline(fitted.time, floats), covariates)


def by_time(zones: GeoDataFrame, shares: sparse.csr_array, rows: DatedRows) -> tuple[GeoDataFrame, sparse.csr_array]:
    """The zones of each time in turn, with a column of times; and the share of each row that lies in each."""
    timeline = rows.timeline
    column = timeline.axis.column
    if column in zones.index.names:
        raise InputError(
            option("time") + f" already gives a row for each {column}. Leave it out of " + option("by") + "."
        )
    step, zone = np.divmod(np.arange(len(timeline) * len(zones)), len(zones))
    entries = shares.tocoo()
    position = entries.row + len(zones) * rows.step[entries.col]
    spread = sparse.csr_array((entries.data, (position, entries.col)), shape=(len(step), shares.shape[1]))
    return beside(zones.iloc[zone], {column: timeline.values[step].array}, "The zones"), spread


def time_metadata(fitted: Fitted, results: Collection[str]) -> dict[str, str]:
    """What a plot or a project needs to know of such `results`. One of them may have taken the time's name."""
    assert fitted.time is not None
    column = fitted.time.column
    return {
        "time_column": f"{column}_input" if column in results else column,
        "last_time": fitted.time.labels([fitted.time.last])[0],
    }
