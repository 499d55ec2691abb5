"""Times as the writers of files take them: as the frames of an animation."""

from collections.abc import Iterable

import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._core.arrays import Ints
from cfgeo._core.columns import needs_time
from cfgeo._io.write import gpkg
from cfgeo._io.write.frames import END, START, Frames
from cfgeo._predict.provenance import described_columns, metadata_of
from cfgeo._time.axis import TimeAxis
from cfgeo._time.kinds import Periods
from cfgeo._time.timeline import Timeline


def frames_of(timeline: Timeline, names: Iterable[str] = ()) -> Frames:
    """`names` are the layers of a model, some of which never change."""
    axis = timeline.axis
    labels = timeline.labels
    note = ""
    if not timeline.has_dates:
        note = f"{axis.column} holds no dates, so the temporal controller shows its values a day apart from 1970-01-01."
    values = pd.Index(labels) if isinstance(axis.kind, Periods) else timeline.values
    lasting = frozenset(name for name in names if not needs_time([name]))
    return Frames(axis.column, values, labels, timeline.titles, timeline.edges(), note, lasting)


def times_of_rows(axis: TimeAxis | None, table: pd.DataFrame) -> tuple[Timeline, Ints] | None:
    """The times that occur, and each row's position among them, or -1. None if no row has one."""
    if axis is None or axis.column not in table.columns:
        return None
    steps, floats = pd.factorize(axis.of_rows(table), sort=True)
    return (Timeline(axis.spanning(floats), floats), steps) if len(floats) else None


def axis_of_results(table: pd.DataFrame) -> TimeAxis | None:
    """Of results that have a row for each zone and time."""
    column = metadata_of(table).get("time_column")
    return TimeAxis.of_column(table, column) if column is not None and column in table.columns else None


def times_of_table(table: pd.DataFrame) -> tuple[Timeline, Ints] | None:
    """As `times_of_rows`, for such results."""
    return times_of_rows(axis_of_results(table), table)


def in_frames(
    axis: TimeAxis | None, data: GeoDataFrame, results: pd.DataFrame, metadata: dict[str, str]
) -> tuple[GeoDataFrame, dict[str, str], Frames | None]:
    """Rows beside their results, and their metadata, for a GeoPackage. In time, each row is put in a frame."""
    if (dated := times_of_rows(axis, data)) is None:
        return gpkg.side_by_side(data, results), metadata, None
    timeline, steps = dated
    frames = frames_of(timeline)
    features = gpkg.side_by_side(
        data.drop(columns=[START, END], errors="ignore"), results.assign(**frames.limits(steps))
    )
    return features, metadata | {"time_column": frames.column}, frames


def results_in_frames(table: GeoDataFrame) -> tuple[GeoDataFrame, dict[str, str], Frames | None]:
    """As `in_frames`, for what `aggregate` or `change` returned."""
    names = described_columns(table)
    return in_frames(axis_of_results(table), table.drop(columns=names), pd.DataFrame(table[names]), metadata_of(table))
