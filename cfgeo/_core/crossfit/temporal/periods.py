"""The distinct times of the rows, and their rounding where a lattice could not bear them all."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Ints


@dataclass(frozen=True)
class Rounding:
    """To the nearest `origin + k * step`. A step of 0 leaves times as they are."""

    origin: float
    step: float = 0.0

    def __call__(self, time: Array) -> Array:
        if not self.step:
            return time
        return self.origin + self.step * np.floor((time - self.origin) / self.step + 0.5)


@dataclass(frozen=True)
class Periods:
    """The distinct `times`, ascending, and which of them each row has."""

    times: Array
    of_row: Ints

    @classmethod
    def of(cls, time: Array) -> Self:
        return cls(*np.unique(time, return_inverse=True))

    def rounded(self, rounding: Rounding) -> "Periods":
        merged = Periods.of(rounding(self.times))
        return Periods(merged.times, merged.of_row[self.of_row])

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def usual_step(self) -> float:
        return float(np.median(np.diff(self.times)))

    def coarser(self, rounding: Rounding, factor: int) -> Rounding:
        """A rounding with steps `factor` times as long. Evenly spaced times fall into groups of one size."""
        usual = self.usual_step
        step = factor * (rounding.step or usual)
        return Rounding(float(self.times[0]) + (step - usual) / 2, step)
