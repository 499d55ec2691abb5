"""The trend: one series in time that all places share. Its mean over the fitted times is the intercept's."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.protocol import Finished
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd.lanes import Lanes
from cfgeo._core.crossfit.temporal.memory import MemoryRange, MemoryVariances
from cfgeo._core.crossfit.temporal.periods import Periods, Rounding
from cfgeo._core.crossfit.temporal.strata import Everywhere
from cfgeo._core.crossfit.temporal.term import SeriesTerm
from cfgeo._core.crossfit.temporal.tracks import Tracks
from cfgeo._core.crossfit.variances import Prior, Variances
from cfgeo._core.types import CHANGING, TIME, TREND, Effect, Inputs, State

_START = 0.1  # the variance before any fit, as a share of the residual's or on the link scale
_LIKENESS = 2.0  # the scale of the prior on the log of its variance over that of the changing field's coarsest band


@dataclass(frozen=True)
class FittedTrend:
    kind: ClassVar[str] = TREND.kind
    name: ClassVar[str] = TREND.name
    layer_names: ClassVar[tuple[str, ...]] = ()

    tracks: Tracks

    def resume(self, xy: Array, inputs: Inputs, rows: Rows, unit: float) -> "TrendTerm":
        periods = Periods.of(inputs[TIME])
        term = TrendTerm(periods, rows, np.random.default_rng(0))
        term.variances.set(np.array([self.variance / unit**2]), np.array([self.tracks.memory]))
        return term

    @property
    def variance(self) -> float:
        return self.tracks.variance

    @property
    def values(self) -> Floats:
        return self.tracks.values

    def with_values(self, values: Floats) -> Self:
        return replace(self, tracks=self.tracks.with_values(values))

    def layers(self, xy: Array, beta: Array, cov: Array) -> dict[str, Array]:
        return {}

    def evaluate(self, xy: Array, inputs: Inputs) -> Effect:
        time = np.asarray(inputs[TIME], float)
        unknown = 0 * time  # NaN where there is no time
        value, error = self.tracks.everywhere(np.nan_to_num(time))
        return Effect(value + unknown, error + unknown, np.ones(len(time)))

    def to_state(self) -> State:
        return self.tracks.to_state()

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(Tracks.from_state(state))


class _TrendVariance(Variances):
    """Loosely like the next finer one. With few periods, or with `factor(year)`, that is all there is to go by."""

    caution = 0.5  # few periods would else often show no trend, and every forecast would share the error

    def __init__(self) -> None:
        super().__init__({TREND.name: _START})

    def priors(self) -> list[Prior]:
        return [Prior({TREND.name: 1.0, f"{CHANGING.name}, band 1": -1.0}, centre=0.0, scale=_LIKENESS, df=30)]


class TrendTerm(SeriesTerm):
    roughness = 0.0  # the whitener is exact

    def __init__(self, periods: Periods, rows: Rows, rng: np.random.Generator) -> None:
        stratum = Everywhere(periods, Rounding(0.0), rows)
        super().__init__(TREND.name, [stratum], MemoryVariances(_TrendVariance(), MemoryRange.of(periods)), rows, rng)

    def finish(self, solution: Lanes, unit: float, work: Lanes) -> Finished[Any]:
        far = np.full(1, 1 + self.scales[0].lasting, np.float32)  # the intercept holds the mean of these periods
        frozen = self._freeze(solution, unit, work, [far])
        return replace(frozen, fitted=FittedTrend(*frozen.fitted))
