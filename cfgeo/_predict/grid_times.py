"""The times of a grid, and the sources of covariates that change with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core.columns import needs_covariates, needs_time
from cfgeo._covariates.features import Attribute
from cfgeo._covariates.roles import Roles
from cfgeo._covariates.sources import Source, find_sources
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.timing import for_formula
from cfgeo._geo.grid import CELL_SIZE, MAX_CELLS, Grid
from cfgeo._predict.times import asked_times
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError, option, some


def grid_timeline(fitted: Fitted, time: Any, names: Sequence[str]) -> Timeline | None:
    """None for a model without time, and for layers that do not change when no time is given."""
    if time is None and (fitted.time is None or not needs_time(names)):
        return None
    if fitted.time is not None and time is None:
        raise InputError(
            f"The model changes in time, from {fitted.time.span}. Choose the time of the map, as in "
            + option("time", fitted.time.example())
            + "; give several; or give "
            + option("time", "all")
            + " for every fitted one."
        )
    floats = asked_times(fitted, time)
    assert fitted.time is not None
    timeline = Timeline(fitted.time, floats)
    if needs_covariates(names):
        for part in fitted.factors:
            refuse_new_categories(part, timeline)
    return timeline


def refuse_new_categories(fitted: Fitted, timeline: Timeline) -> None:
    """With `factor(year)`, a map of another year would be empty."""
    column = timeline.axis.column
    table = for_formula(timeline.axis, fitted.formula.parsed, pd.DataFrame({column: timeline.values}))
    for encoding in fitted.formula.encodings:
        if encoding.levels is not None and encoding.expression.variables == [column]:
            new = encoding.codes(table, False, np.ones(len(table), bool)) < 0
            if new.any():
                raise InputError(
                    f"{encoding.expression.text} has no coefficient for {some(timeline.take(new).labels)}. To predict "
                    f"at new times, leave that term out or write (1 | {column}): the model has a trend of its own."
                )


def refuse_too_many(grid: Grid, times: int) -> None:
    if grid.size * times > MAX_CELLS:
        raise InputError(
            f"{grid.size:,} cells at {times:,} times make {grid.size * times:,} values in each layer; the limit is "
            f"{MAX_CELLS:,}. Give fewer times, or a larger " + CELL_SIZE + "."
        )


def with_times(metadata: dict[str, str], timeline: Timeline | None, is_series: bool = True) -> dict[str, str]:
    """The metadata with the `times` of a series, or the `time` of one map."""
    if timeline is None:
        return metadata
    when = {"times": timeline.axis.spanning(timeline.floats).span} if is_series else {"time": timeline.labels[0]}
    others = {key: text for key, text in metadata.items() if key not in ("time", "times")}
    return others | {"time_column": timeline.axis.column} | when


@dataclass(frozen=True, eq=False)
class DatedSources:
    """`covariates=` of a grid in time. It may be a function of the time, or hold layers with a column of times."""

    covariates: Any
    roles: Roles
    timeline: Timeline | None
    first: dict[str, Source]  # as they were given, at the first time
    defaults: dict[str, Source]  # for what `covariates` does not supply

    @classmethod
    def of(
        cls,
        covariates: Any,
        roles: Roles,
        timeline: Timeline | None,
        needed: Sequence[str],
        defaults: dict[str, Source] | None = None,
    ) -> "DatedSources":
        given = covariates(timeline.values[0]) if timeline is not None and callable(covariates) else covariates
        defaults = defaults or {}
        sources = defaults | find_sources(given, roles)
        return cls(covariates, roles, timeline, {name: sources[name] for name in sources if name in needed}, defaults)

    @property
    def lasting(self) -> dict[str, Source]:
        """The sources that are the same at all times."""
        if callable(self.covariates):
            return {}
        return {name: source for name, source in self.first.items() if self._times_of(source) is None}

    def changing(self) -> list[dict[str, Source]]:
        """The others, at each time."""
        if self.timeline is None:
            return []
        if callable(self.covariates):
            return [self._called(step) for step in range(len(self.timeline))]
        dated = {name: self._times_of(source) for name, source in self.first.items()}
        return [
            {name: self._rows_at(self.first[name], times, step) for name, times in dated.items() if times is not None}
            for step in range(len(self.timeline))
        ]

    def _called(self, step: int) -> dict[str, Source]:
        assert self.timeline is not None
        one = self.timeline.take([step])
        sources = self.defaults | find_sources(self.covariates(one.values[0]), self.roles) if step else self.first
        if lacking := [repr(name) for name in self.first if name not in sources]:
            raise InputError(option("covariates") + f" gives {some(lacking)} at first, but not at {one.labels[0]}.")
        dated = {name: self._times_of(sources[name]) for name in self.first}
        return {
            name: sources[name] if times is None else self._rows_at(sources[name], times, step)
            for name, times in dated.items()
        }

    def _times_of(self, source: Source) -> Any:
        """Of the rows of a layer that has several times; else None."""
        if self.timeline is None or not isinstance(source, Attribute):
            return None
        axis = self.timeline.axis
        if axis.column not in source.features.columns or source.features[axis.column].nunique() < 2:
            return None
        return axis.of_rows(source.features)

    def _rows_at(self, source: Source, times: Any, step: int) -> Source:
        assert self.timeline is not None and isinstance(source, Attribute)
        rows = times == self.timeline.floats[step]
        if not rows.any():
            raise InputError(
                f"The layer that supplies {source.column!r} has several times, but no row at "
                f"{self.timeline.take([step]).labels[0]}. Add such rows, or give only those of one time."
            )
        return replace(source, features=source.features[rows])
