"""A variance and a memory for each band of scales, written as two variances.

With u the lag in memories, the correlation exp(-u) is the sum of a slow half, (1 + u) exp(-u) / 2, and a fast half,
(1 - u) exp(-u) / 2. Each is a covariance: they split the spectrum at the frequency 1 / memory. Put

    slow = variance * memory / 2,    fast = variance / memory / 2.

Then the derivative of the covariance by log slow is its slow half, and by log fast its fast half, just as if they were
two variance components. So REML estimates a memory with no change to its steps.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.temporal.periods import Periods
from cfgeo._core.crossfit.variances import Prior, Variances

_SHORTEST = 0.1  # of the usual step: periods are then independent
_LONGEST = 4.0  # spans of the data: a longer memory is a random walk, and its level is the persistent field's
_MOST_STEPS = 100.0  # in the span, for the prior: where each row has its own time, their step means nothing
_START = 1 / 16  # of the longest: the search leaves a memory that is too long far sooner than one that is too short
_SPREAD = 2.0  # of the prior of the bands' mean log memory: a factor of 7
_STEP = 0.5  # of the log memory from one band to the next, a priori


@dataclass(frozen=True)
class MemoryRange:
    """The memories that the times can show."""

    shortest: float
    likely: float
    longest: float

    @classmethod
    def of(cls, periods: Periods) -> Self:
        step = periods.usual_step
        likely = np.sqrt(max(step, periods.span / _MOST_STEPS) * periods.span / 4)
        return cls(_SHORTEST * step, float(likely), _LONGEST * periods.span)


class MemoryVariances(Variances):
    """The slow variances of the `bands`, then their fast ones. The bands' own priors and limits hold for the sums."""

    def __init__(self, bands: Variances, memories: MemoryRange) -> None:
        halves = dict(zip(bands.names, bands.values / 2, strict=True))
        super().__init__({f"{name}, {half}": value for half in ("slow", "fast") for name, value in halves.items()})
        self._bands = bands
        self._range = memories
        self.is_doubted = bands.is_doubted
        self.caution = bands.caution
        self.set(bands.values, np.full(len(bands.names), max(memories.likely, _START * memories.longest)))

    @property
    def variance(self) -> Array:
        slow, fast = self.values.reshape(2, -1)
        return 2 * np.sqrt(slow * fast)

    @property
    def memory(self) -> Array:
        slow, fast = self.values.reshape(2, -1)
        return self._range.likely * np.sqrt(slow / fast)

    @property
    def total(self) -> float:
        return float(self.variance.sum())

    def set(self, variance: Array, memory: Array) -> None:
        ratio = memory / self._range.likely
        self.values = np.concatenate([variance * ratio, variance / ratio]) / 2

    def priors(self) -> list[Prior]:
        names = self._bands.names
        steps = ({coarser: -1.0, finer: 1.0} for coarser, finer in zip(names, names[1:], strict=False))
        return [
            *(replace(prior, contrast=_of_halves(prior.contrast, +1)) for prior in self._bands.priors()),
            Prior(_of_halves(dict.fromkeys(names, 1 / len(names)), -1), centre=0.0, scale=_SPREAD, df=4),
            *(Prior(_of_halves(step, -1), centre=0.0, scale=_STEP, df=4) for step in steps),
        ]

    def update(self, values: Array) -> None:
        self.values = values
        self._bands.update(self.variance)
        self.set(self._bands.values, np.clip(self.memory, self._range.shortest, self._range.longest))


def _of_halves(contrast: Mapping[str, float], sign: int) -> dict[str, float]:
    """A contrast of the bands' log variances (`sign` +1) or log memories (-1), in terms of the two halves."""
    slow = {f"{name}, slow": weight / 2 for name, weight in contrast.items()}
    return slow | {f"{name}, fast": sign * weight / 2 for name, weight in contrast.items()}
