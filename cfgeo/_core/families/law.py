"""The distribution of an observation about a known mean. Each family has such a law, in its own module.

A law has the mean `mu` and the variance that `Noise` states. Its CDF is written on a smooth, unbounded axis `u`, on
which quantiles can be solved for and interpolated; for counts, that axis fills in between the whole numbers.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Array


@dataclass(frozen=True)
class Noise:
    """How an observation varies about its site's mean.

    `Var(y | mu) = dispersion * family.variance(mu) / weight + nugget * slope**2`, so `nugget` is a variance on
    the link scale. Together they carry overdispersion, also in families that do not have any of their own.
    """

    dispersion: float = 1.0
    nugget: float = 0.0


@dataclass(frozen=True)
class Law(ABC):
    """A law for each of n rows, whose means are near `mean`. In `cdf`, `mu` and `variance` may be `(nodes, n)`."""

    mean: Array
    variance: Array  # at that mean
    weights: Array
    dispersion: float

    def just_below(self, y: Array) -> Array | None:
        """A value at which the CDF is `P(Y < y)`; None if no single value has any probability."""
        return None

    @abstractmethod
    def to_axis(self, y: Array) -> Array:
        """The `u` at which `cdf` is `P(Y <= y)`."""

    @abstractmethod
    def from_axis(self, u: Array) -> Array:
        """The least response whose `to_axis` is at least `u`."""

    @abstractmethod
    def cdf(self, u: Array, mu: Array, variance: Array) -> Array: ...

    def turning_mean(self, u: Array) -> Array:
        """About the mean at which `cdf(u)` is one half; always inside the range of the mean."""
        return self.from_axis(u)


def below_zero(y: Array) -> Array:
    """`Law.just_below` for a response that is continuous but for a mass at zero."""
    return np.where(y > 0, y, -1.0)
