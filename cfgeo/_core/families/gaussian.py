"""The Gaussian family, for measurements."""

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import Family, Invalid
from cfgeo._core.families.law import Law


class Gaussian(Family):
    """`Var(y) = dispersion / weight`."""

    name = "gaussian"
    links = ("identity", "log")
    mean_range = (-np.inf, np.inf)
    has_zeros = False
    adds_up = True
    if_many_zeros = "tweedie"
    hurdle = "hurdle_gamma"

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def noise_parts(self, support: str, weights: Array) -> tuple[bool, bool]:
        """With equal weights, a nugget is just dispersion."""
        return True, self.is_linear and bool(np.ptp(weights))

    def invalid(self, y: Array) -> Invalid:
        return Invalid(np.zeros(len(y), bool), "", "")

    def law(self, support: str) -> type[Law]:
        return _Normal


class _Normal(Law):
    @property
    def unit(self) -> Array:
        return np.sqrt(self.variance)

    def to_axis(self, y: Array) -> Array:
        return np.arcsinh(y / self.unit)

    def from_axis(self, u: Array) -> Array:
        return self.unit * np.sinh(u)

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        return special.ndtr((self.from_axis(u) - mu) / np.sqrt(variance))

    def turning_mean(self, u: Array) -> Array:
        return np.maximum(self.from_axis(u), self.unit)
