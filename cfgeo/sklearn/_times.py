"""The column of times in `X`, as the floats that scikit-learn's checks and the engine take."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from cfgeo._core.arrays import Array
from cfgeo._fit.timing import settled
from cfgeo._time.axis import TimeAxis
from cfgeo._time.kinds import holds_dates
from cfgeo.errors import InputError, some


@dataclass(frozen=True)
class TimeColumn:
    position: int
    axis: TimeAxis

    @classmethod
    def learn(cls, X: Any, time: Any) -> Self:
        """`time` is a name or a position."""
        table = pd.DataFrame(X)
        count = table.shape[1]
        known: dict[Any, int] = {name: j for j, name in enumerate(table.columns) if isinstance(name, str)}
        known |= {j: j % count for j in range(-count, count)}
        if not isinstance(time, str | Integral) or time not in known:
            raise InputError(f"time must be the name or the position of a column of X, not {time!r}.")
        position = known[time]
        name = time if isinstance(time, str) else "time"
        return cls(position, TimeAxis.learn(table.iloc[:, position].to_frame(name), name)[0])

    def settled(self, times: Array) -> Self:
        """With the span of the fitted rows, which is checked."""
        return replace(self, axis=settled(self.axis, times, pd.RangeIndex(len(times)), quiet=False))

    def as_floats(self, X: Any) -> Any:
        """`X` with that column converted. One that lacks it is left for scikit-learn to refuse."""
        table = X.copy(deep=False) if isinstance(X, pd.DataFrame) else pd.DataFrame(X)
        if self.position >= table.shape[1]:
            return X
        table.isetitem(self.position, self.axis.of_rows(table.iloc[:, self.position].to_frame(self.axis.column)))
        return table if isinstance(X, pd.DataFrame) else np.asarray(table)


def refuse_dates(X: Any, takes_time: bool) -> None:
    """They would fail obscurely, or pass for a covariate in nanoseconds."""
    if isinstance(X, pd.DataFrame) and (dated := [repr(name) for name, kind in X.dtypes.items() if holds_dates(kind)]):
        cure = "Name the one column of times as time=" if takes_time else "ScaleFeatures has no time: leave them out"
        raise InputError(f"X holds dates in {some(dated)}. {cure}, or turn them into numbers to use as covariates.")
