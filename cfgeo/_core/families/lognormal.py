"""The lognormal family, for positive amounts whose logs are normal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import Family, Invalid
from cfgeo._core.families.gamma import Gamma
from cfgeo._core.families.gaussian import Gaussian
from cfgeo._core.families.law import Law, Noise
from cfgeo._core.families.links import LINKS, Link
from cfgeo.errors import option

_MAX_LOG_VARIANCE = 100.0  # of a row with next to no weight: its variance in the response's units stays finite


@dataclass(frozen=True)
class Lognormal(Gamma):
    """`log(y) ~ N(eta, dispersion / weight + nugget)`, so `exp(eta)` is the median.

    The mean is `exp(eta + sigma**2 / 2)`, where `sigma` is the SD of the log at the mean weight. A predicted mean is
    scored by the gamma deviance, since the squared error of the log would favour the median.
    """

    sigma: float = 0.0

    name = "lognormal"
    is_published = False

    @property
    def link(self) -> Link:
        return _link(self.sigma**2 / 2)

    def stand_in(self, y: Array) -> tuple[Family, Array]:
        return Gaussian("identity"), np.log(y)

    def given_stand_in(self, noise: Noise, weights: Array) -> Self:
        return replace(self, sigma=float(np.sqrt(noise.dispersion / weights.mean() + noise.nugget)))

    def invalid(self, y: Array) -> Invalid:
        return Invalid(
            y <= 0, "is 0 or negative", "Use " + option("family", "hurdle_lognormal") + " for data with zeros."
        )

    def law(self, support: str) -> Callable[[Array, Array, Array, float], Law]:  # type: ignore[override]
        return partial(_Lognormal, shift=self.sigma**2 / 2)

    def observation_variance(self, noise: Noise, eta: Array, weights: Array) -> Array:
        of_log = np.minimum(noise.dispersion / weights + noise.nugget, _MAX_LOG_VARIANCE)
        return self.link.inverse(eta) ** 2 * np.expm1(of_log)


@lru_cache(maxsize=16)
def _link(shift: float) -> Link:
    log = LINKS["log"]

    def mean(eta: Array) -> Array:
        return log.inverse(eta + shift)

    return Link(log.name, lambda mu: log.forward(mu) - shift, mean, mean)


@dataclass(frozen=True)
class _Lognormal(Law):
    shift: float  # from the log of the median to that of the mean

    def to_axis(self, y: Array) -> Array:
        return np.log(np.maximum(y, 0))

    def from_axis(self, u: Array) -> Array:
        return np.exp(u)

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        return special.ndtr((u - np.log(mu) + self.shift) / np.sqrt(np.log1p(variance / mu**2)))

    def turning_mean(self, u: Array) -> Array:
        return np.exp(u + self.shift)
