"""What to map of a source that changes in time: which of its times, and which of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from geopandas import GeoDataFrame

from cfgeo._fit.fitted import Fitted
from cfgeo._plot.colouring import Colouring
from cfgeo._plot.scene import Layer, Scene, scene_of
from cfgeo._predict.framing import times_of_table
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.layer_names import Layers
from cfgeo._predict.times import asked_times, chosen_times
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError


@dataclass(frozen=True)
class Series:
    """Layers at several times. A layer has one style for them all."""

    scene: Scene
    timeline: Timeline
    parts: Sequence[Any]  # what picks each time from a layer's values: a position, or a mask of rows
    offered: int  # the number of times before any were left out for want of room

    def layer(self, layer: Layer, step: int) -> Layer:
        title = f"{layer.title}, {self.timeline.titles[step]}"
        return replace(layer, values=layer.values[self.parts[step]], title=title)


def is_series(source: Any) -> bool:
    """Whether it is a surface with times, or results with a row for each zone and each of several times."""
    if isinstance(source, GeoDataFrame):
        dated = times_of_table(source)
        return dated is not None and len(dated[0]) > 1
    return isinstance(source, GridValues) and source.timeline is not None


def series_of(
    source: Any,
    layers: Layers,
    time: Any,
    most: int,
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
    credible: bool = False,
    colouring: Colouring | None = None,
) -> Series:
    """At up to `most` evenly spaced times. Without `layers`, of the main one. Of a surface, `time` is several."""
    if isinstance(source, GeoDataFrame) and (dated := times_of_table(source)) is not None:
        whole = dated[0]
        asked = whole if time is None else whole.take(whole.steps_of(chosen_times(whole.axis, whole.floats, time)))
    elif isinstance(source, Fitted):
        floats = asked_times(source, time)
        assert source.time is not None
        whole = Timeline(source.time, source.times)
        asked = whole.take(whole.steps_of(floats))
    elif is_series(source):
        source = source if time is None else source.at(time)
        asked = source.timeline
    else:
        raise InputError("time= applies to a model in time, or to its results at several times. Leave it out.")
    steps = np.unique(np.linspace(0, len(asked) - 1, min(most, len(asked))).round().astype(int))
    timeline = asked.take(steps)
    if isinstance(source, GridValues):
        scene = scene_of(source.take(steps), layers, breaks, exceed, credible, colouring, first_only=True)
        return Series(scene, timeline, range(len(steps)), len(asked))
    times = timeline.axis.of_rows(source.data if isinstance(source, Fitted) else source)
    rows = np.isin(times, timeline.floats)
    if isinstance(source, GeoDataFrame):
        source = source[rows]
    scene = scene_of(source, layers, breaks, exceed, credible, colouring, first_only=True, rows=rows)
    return Series(scene, timeline, [times[rows] == one for one in timeline.floats], len(asked))
