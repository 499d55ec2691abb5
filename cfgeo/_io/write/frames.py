"""The frames of an animation, and what tells QGIS's temporal controller of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pandas as pd

START = "frame_start"
END = "frame_end"
"""The columns that say when a feature is shown."""

_FIXED_RANGE = "0"  # QGIS's modes of a raster layer...
_START_AND_END_FIELDS = "2"  # ...and of a vector layer
_END_IS_EXCLUDED = "0"
_ANIMATED = "1"  # the controller's navigation mode
_UNITS = {86_400: "d", 3600: "h", 60: "min", 1: "s"}  # by their seconds
_FRAME_RATE = "2"  # per second
_MOST_FRAMES = 200  # for features at uneven times, which may be one to a feature
_APART = pd.Timedelta(1, "ms")  # QGIS includes both ends of a raster's range and of a frame, so neighbours would touch


@dataclass(frozen=True, eq=False)
class Frames:
    """A map for each of some times."""

    column: str
    values: pd.Index  # the times as a GeoPackage can hold them
    labels: list[str]
    titles: list[str]
    edges: pd.DatetimeIndex  # each frame's start, and the end of the last
    note: str  # for the reader of a project, if the frames' dates are not the times
    lasting: frozenset[str] = frozenset()  # the layers that are the same in every frame

    def __len__(self) -> int:
        return len(self.labels)

    def limits(self, steps: Any) -> dict[str, Any]:
        """The columns `START` and `END` of rows in these frames; -1 stands for none."""
        return {
            START: self.edges[:-1].array.take(steps, allow_fill=True),
            END: self.edges[1:].array.take(steps, allow_fill=True),
        }

    def raster_range(self, step: int) -> Element:
        """For a layer that is shown in one frame."""
        temporal = Element("temporal", enabled="1", mode=_FIXED_RANGE, fetchMode="0")
        start, end = self.edges[step : step + 2]
        _range(SubElement(temporal, "fixedRange"), start + _APART, end - _APART)
        return temporal

    def controller(self, has_rasters: bool) -> tuple[Element, Element]:
        """A project's time settings, and its property that opens the controller ready to play."""
        step, unit = self._step(has_rasters)
        settings = Element("ProjectTimeSettings", timeStep=repr(float(step)), timeStepUnit=unit, frameRate=_FRAME_RATE)
        settings.set("cumulativeTemporalRange", "0")
        _range(SubElement(settings, "TemporalRange"), self.edges[0], self.edges[-1])
        widget = Element("TemporalControllerWidget")
        SubElement(widget, "NavigationMode", type="int").text = _ANIMATED
        for tag, edge in (("StartDateTime", self.edges[0]), ("EndDateTime", self.edges[-1])):
            SubElement(widget, tag, type="QString").text = _iso(edge)
        return settings, widget

    def _step(self, has_rasters: bool) -> tuple[float, str]:
        """In QGIS's codes of units, where "xxx" steps through the layers' own ranges. Its months overshoot the end."""
        edges = self.edges
        seconds = np.unique((edges[1:] - edges[:-1]).total_seconds())
        if len(seconds) > 1 and has_rasters:
            return 1, "xxx"
        months = np.unique(np.diff(12 * edges.year + edges.month))
        if len(months) == 1 and (edges.day == 1).all() and (edges == edges.normalize()).all():
            return (months[0], "mon") if months[0] % 12 else (months[0] // 12, "y")
        least = (
            seconds[0] if len(seconds) == 1 else max(seconds[0], (edges[-1] - edges[0]).total_seconds() / _MOST_FRAMES)
        )
        length, unit = next((length, unit) for length, unit in _UNITS.items() if length == 1 or not least % length)
        return least / length, unit


def feature_range(features: pd.DataFrame, metadata: Mapping[str, str]) -> Element | None:
    """For a layer of features, if they are results that each belong to a frame."""
    if not ("time_column" in metadata and START in features.columns and END in features.columns):
        return None
    fields = {"startField": START, "endField": END}
    return Element("temporal", fields, enabled="1", mode=_START_AND_END_FIELDS, limitMode=_END_IS_EXCLUDED)


def _range(parent: Element, start: pd.Timestamp, end: pd.Timestamp) -> None:
    SubElement(parent, "start").text = _iso(start)
    SubElement(parent, "end").text = _iso(end)


def _iso(stamp: pd.Timestamp) -> str:
    return f"{stamp.isoformat(timespec='milliseconds')}Z"
