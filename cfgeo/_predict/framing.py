"""Times as the writers of files take them: as the frames of an animation."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._core.columns import needs_time
from cfgeo._fit.fitted import Fitted
from cfgeo._io.write import gpkg
from cfgeo._io.write.frames import END, START, Frames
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


def in_frames(
    fitted: Fitted, data: GeoDataFrame, results: pd.DataFrame, metadata: dict[str, str]
) -> tuple[GeoDataFrame, dict[str, str], Frames | None]:
    """Rows beside their results, and their metadata, for a GeoPackage. In time, each row is put in a frame."""
    axis = fitted.time
    steps, floats = pd.factorize(axis.of_rows(data) if axis and axis.column in data else np.empty(0), sort=True)
    if axis is None or not len(floats):
        return gpkg.side_by_side(data, results), metadata, None
    frames = frames_of(Timeline(axis, floats))
    features = gpkg.side_by_side(
        data.drop(columns=[START, END], errors="ignore"), results.assign(**frames.limits(steps))
    )
    return features, metadata | {"time_column": axis.column}, frames
