"""The gamma family, for positive amounts."""

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import Family, Invalid
from cfgeo._core.families.law import Law
from cfgeo.errors import option


class Gamma(Family):
    """`Var(y) = dispersion * mu**2 / weight`."""

    name = "gamma"
    has_zeros = False

    def variance(self, mu: Array) -> Array:
        return mu**2

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * ((y - mu) / mu - np.log(y / mu))

    @property
    def steepening(self) -> float:
        return 1.0

    def invalid(self, y: Array) -> Invalid:
        cure = "Use " + option("family", "tweedie") + " or 'hurdle_gamma' for data with zeros."
        return Invalid(y <= 0, "is 0 or negative", cure)

    def law(self, support: str) -> type[Law]:
        return _Gamma


class _Gamma(Law):
    def to_axis(self, y: Array) -> Array:
        return np.log(np.maximum(y, 0))

    def from_axis(self, u: Array) -> Array:
        return np.exp(u)

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        return special.gammainc(mu**2 / variance, np.exp(u) * mu / variance)
