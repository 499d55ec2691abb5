"""What the training rows of a fit in time can tell a grid, whose cells each need one value at each time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._covariates.cells import Sampler, polygon_sampler
from cfgeo._covariates.features import overlap_note
from cfgeo._covariates.sampling import Note
from cfgeo._fit.fitted import Fitted
from cfgeo._geo.coordinates import has_geometry
from cfgeo._geo.masks import Cells
from cfgeo._geo.spans import Ints, Spans
from cfgeo._predict.timetable import Timetable, follows, places_of
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError, either, option, some, warn

_ROWS_PER_TIME = 2  # on average; where each row has a time of its own, any column follows from the time


def _first_known(values: pd.Series, keys: Ints, count: int) -> Any:
    """For each key, from 0."""
    rows = np.full(count, -1)
    known = np.flatnonzero(values.notna())[::-1]
    rows[keys[known]] = known
    return values.array.take(rows, allow_fill=True)


def following_time(fitted: Fitted, names: Sequence[str]) -> list[str]:
    """Those of the columns that change in time and are the same in all places, as a season or a holiday is."""
    if fitted.time is None or len(fitted.times) * _ROWS_PER_TIME > len(fitted.problem.y):
        return []
    names = [name for name in names if fitted.zones is None or name in fitted.zones.cutter.of_zones]
    rows = fitted.data.loc[fitted.used, [*names, fitted.time.column]]
    times = fitted.time.of_rows(rows)
    return [name for name in names if follows(rows[name], times) and rows[name].nunique() > 1]


def calendar_columns(fitted: Fitted, names: Sequence[str], timeline: Timeline) -> dict[str, Any]:
    """At each time, the columns that are `following_time`. A new time is in a new group."""
    if not names:
        return {}
    axis = timeline.axis
    rows = fitted.data.loc[fitted.used, [*names, axis.column]]
    steps = pd.Index(timeline.floats).get_indexer(axis.of_rows(rows))
    columns = {name: _first_known(rows[name][steps >= 0], steps[steps >= 0], len(timeline)) for name in names}
    for name in names:
        if (new := np.asarray(pd.isna(columns[name]))).any() and name not in fitted.formula.parsed.group_variables:
            cure = either(
                f"Pass covariates=lambda time: {{{name!r}: ...}}, or a constant for it.",
                f'Pass --covariates "{name}=VALUE".',
            )
            raise InputError(
                f"The model needs {name!r} at {some(timeline.take(new).labels)}, when no training row gives it. " + cure
            )
    return columns


def calendar_samplers(fitted: Fitted, names: Sequence[str], timeline: Timeline) -> list[Sampler]:
    """For each time, the time itself and the `calendar_columns`."""
    columns = calendar_columns(fitted, names, timeline) | {timeline.axis.column: timeline.values.array}
    return [_Everywhere({name: values[[k]] for name, values in columns.items()}) for k in range(len(timeline))]


def polygon_samplers(
    fitted: Fitted, names: Sequence[str], spans: Spans, timeline: Timeline
) -> tuple[Sampler, list[list[Sampler]]]:
    """Columns of the training polygons: a sampler of those that never change, and at each time those of the others.

    The owners in `spans` are the polygons of `places_of`.
    """
    shapes = np.asarray(fitted.data.geometry.array)
    located = has_geometry(shapes)
    first, place = places_of(shapes[located])
    table = fitted.data[located]
    lasting = [name for name in names if follows(table[name], place)]
    attributes = {name: _first_known(table[name], place, len(first)) for name in lasting}
    polygon_sampler(spans, dict.fromkeys(names))  # for its warning of overlaps
    sampler = polygon_sampler(spans, attributes, quiet=True)
    changing = [name for name in names if name not in lasting]
    if not changing:
        return sampler, [[] for _ in timeline.floats]
    times = timeline.axis.of_rows(table)
    dated = ~np.isnan(times)
    series = _Series.of(table.loc[dated, changing], place[dated], times[dated])
    series.warn_of_gaps(timeline)
    return sampler, [[_AtTime(spans, series, time)] for time in timeline.floats]


@dataclass(frozen=True)
class _Everywhere:
    values: dict[str, Any]  # each of length 1

    def __call__(self, cells: Cells, note: Note) -> dict[str, Any]:
        return {name: value.take(np.zeros(len(cells.index), np.intp)) for name, value in self.values.items()}


@dataclass(frozen=True, eq=False)
class _Series:
    """The columns that change, in the rows of all polygons."""

    timetable: Timetable
    columns: dict[str, Any]

    @classmethod
    def of(cls, table: pd.DataFrame, place: Ints, times: Any) -> "_Series":
        timetable = Timetable.of(place, times)
        if clashing := [name for name in table if not follows(table[name].iloc[timetable.order], timetable.keys)]:
            warn(overlap_note(clashing))
        return cls(timetable, {name: table[name].array for name in table.columns})

    def warn_of_gaps(self, timeline: Timeline) -> None:
        if (lacking := ~np.isin(timeline.floats, self.timetable.complete)).any():
            warn(
                f"The training polygons' {some(list(self.columns))} changes in time, and not all of them have a row at "
                f"{some(timeline.take(lacking).labels)}. Those keep their latest value, or take their first. To "
                "choose otherwise, pass " + option("covariates") + "."
            )


@dataclass(frozen=True, eq=False)
class _AtTime:
    spans: Spans
    series: _Series
    time: float

    def __call__(self, cells: Cells, note: Note) -> dict[str, Any]:
        rows = self.series.timetable.one_row(self.spans.owners(cells.window)[cells.index], self.time)
        return {name: values.take(rows, allow_fill=True) for name, values in self.series.columns.items()}
