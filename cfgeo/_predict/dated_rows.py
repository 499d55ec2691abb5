"""The same places at each of several times, so that what differs between the times is not the choice of places."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._covariates.roles import Roles
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.inputs import with_sources
from cfgeo._formula.notices import Notices
from cfgeo._predict.grid_times import DatedSources, refuse_new_categories
from cfgeo._predict.panel import calendar_columns, following_time
from cfgeo._predict.timetable import Timetable, places_of
from cfgeo._time.axis import TimeAxis, with_column
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError, name_rows, option, some, warn

MAX_ROWS = 5_000_000  # at all the times together: joint draws take about 2 kB for each


@dataclass(frozen=True, eq=False)
class DatedRows:
    """Rows of a table, those for each time in turn. Their time and what follows it are set to that time's."""

    table: GeoDataFrame
    timeline: Timeline
    step: Ints  # the position of each one's time
    source: Ints  # its position in the table that it came from
    place: Ints  # its shape among the distinct ones, or itself if that table had no times
    is_own: Bools  # whether it had that time there


def dated_rows(
    fitted: Fitted, table: GeoDataFrame, timeline: Timeline, covariates: Any, unused: Collection[str] = ()
) -> DatedRows:
    """A table without times is repeated. In one with them, each place has its own rows then, or else its latest.

    `unused` are variables that the caller will not read, and so need no warning.
    """
    axis = timeline.axis
    for part in fitted.factors:
        refuse_new_categories(part, timeline)
    place, times = _places_and_times(table, axis, warns=table is not fitted.data)
    timetable = Timetable.of(place, np.zeros(len(table)) if times is None else times)
    _refuse_too_many(len(timetable.places), len(timeline))
    chosen = [timetable.rows_at(time) for time in timeline.floats]
    _refuse_too_many(max(map(len, chosen)), len(timeline))
    source = np.concatenate(chosen)
    step = np.repeat(np.arange(len(timeline)), [len(rows) for rows in chosen])
    is_own = np.zeros(len(step), bool) if times is None else times[source] == timeline.floats[step]

    formula = fitted.formula
    names = [name for name in formula.variables if name != axis.column]
    roles = Roles.of(formula.parsed, formula.source_levels)
    given = DatedSources.of(covariates, roles, timeline, names)
    rows = _with_sources(table, chosen, given)
    rows = with_column(rows, axis.column, timeline.values[step])
    dated = DatedRows(rows, timeline, step, source, place[source], is_own)

    own = [name for name in names if name not in (*given.first, *unused)]
    of_calendar = following_time(fitted, own)
    for name in of_calendar:
        if name not in table.columns or times is not None:
            rows[name] = _from_calendar(fitted, dated, name)
    if times is not None and not is_own.all():
        carried = [name for name in own if name in table.columns and name not in of_calendar]
        changing = {name for name in carried if timetable.changes(table[name])} | changing_in_training(fitted, carried)
        _warn_of_carrying(dated, [name for name in carried if name in changing])
    return dated


def changing_in_training(fitted: Fitted, names: Sequence[str]) -> set[str]:
    """Those of the variables that change in time at some training place."""
    assert fitted.time is not None
    if not names:
        return set()
    place, times = _places_and_times(fitted.data, fitted.time, warns=False)
    timetable = Timetable.of(place, np.zeros(len(place)) if times is None else times)
    return {name for name in names if name in fitted.data.columns and timetable.changes(fitted.data[name])}


def _places_and_times(table: GeoDataFrame, axis: TimeAxis, warns: bool) -> tuple[Ints, Array | None]:
    if not len(table):
        raise InputError("The data have no rows.")
    if axis.column not in table.columns:
        return np.arange(len(table)), None
    times = axis.of_rows(table)
    if (undated := np.isnan(times)).all():
        raise InputError(
            f"{axis.column} is empty in every row. Fill it in, or drop the column to use each row at every time."
        )
    if undated.any() and warns:
        warn(f"There is no {axis.column} in {name_rows(table.index, undated)}, which are left out.")
    return places_of(np.asarray(table.geometry.array))[1], times


def _refuse_too_many(rows: int, times: int) -> None:
    if rows * times > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows at {times:,} times make {rows * times:,}; the limit is {MAX_ROWS:,}. Ask for fewer "
            "times at once, or give fewer rows."
        )


def _with_sources(table: GeoDataFrame, chosen: list[Ints], given: DatedSources) -> GeoDataFrame:
    """The rows of each time in turn, with the covariates then. What lasts is sampled only once for a row."""
    notices = Notices()
    needed, position = np.unique(np.concatenate(chosen), return_inverse=True)
    rows = table.iloc[needed]
    if given.lasting:
        rows = with_sources(rows, given.lasting, given.roles, notices)
    changing = given.changing()
    if not any(changing):
        return rows.iloc[position]
    by_time = zip(np.split(position, np.cumsum([len(one) for one in chosen[:-1]], dtype=int)), changing, strict=True)
    return pd.concat([with_sources(rows.iloc[one], sources, given.roles, notices) for one, sources in by_time])


def _from_calendar(fitted: Fitted, rows: DatedRows, name: str) -> Any:
    """A column that is the same in all places. A row at its own time keeps its own value."""
    is_there = name in rows.table.columns
    lacking = ~rows.is_own if is_there else np.ones(len(rows.step), bool)
    if not lacking.any():
        return rows.table[name].array
    steps, position = np.unique(rows.step[lacking], return_inverse=True)
    values = calendar_columns(fitted, [name], rows.timeline.take(steps))[name].take(position)
    if lacking.all():
        return values
    both = pd.concat([rows.table[name][~lacking], pd.Series(values)])
    return both.array.take(np.argsort(np.argsort(lacking, kind="stable")))


def _warn_of_carrying(rows: DatedRows, changing: list[str]) -> None:
    """A forecast carries every place on, which matters only if a variable changes. A gap carries some."""
    timeline = rows.timeline
    carries = np.bincount(rows.step, ~rows.is_own) > 0
    has_gaps = carries & (np.bincount(rows.step, rows.is_own) > 0)
    if has_gaps.any():
        missing = len(np.unique(rows.place[has_gaps[rows.step] & ~rows.is_own]))
        warn(
            f"{missing:,} of {len(np.unique(rows.place)):,} places have no row at some of "
            f"{some(timeline.take(has_gaps).labels)}. Their latest rows, or else their first, stand in, so that every "
            "time has the same places. To choose the places, give rows without " + f"{timeline.axis.column}."
        )
    if changing:
        warn(
            f"{some(changing)} changes in time, and some places have no row at {some(timeline.take(carries).labels)}. "
            "Those keep their latest value, or take their first. To choose otherwise, pass "
            + option("covariates")
            + "."
        )
