"""The Poisson and quasi-Poisson families, and what all families of counts share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import Family, are_whole, x_log_ratio
from cfgeo._core.families.law import Law, below_zero

_LEAST_EXCESS = 1e-7  # of the variance over the mean: below it, the negative binomial's CDF loses its digits


class Counts(Family):
    """Numbers of events. They need not be whole."""

    is_count = True
    hurdle = "hurdle_negbin"

    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (x_log_ratio(y, mu) - y + mu)

    def _typical_response(self, mean: float) -> float:
        return min(mean, 1.0)

    def support(self, y: Array, weights: Array) -> str:
        return "whole" if are_whole(y) else "real"

    def law(self, support: str) -> Callable[[Array, Array, Array, float], Law]:
        return partial(_Counts, whole=support != "real")


class QuasiPoisson(Counts):
    """`Var(y) = dispersion * mu / weight`."""

    name = "quasipoisson"
    if_many_zeros = "negbin"

    def null_intercept(self, y: Array, weights: Array, offset: Array) -> Array:
        return np.log([np.average(y, weights=weights) / np.average(self.link.inverse(offset), weights=weights)])


class Poisson(QuasiPoisson):
    """`Var(y) = mu / weight`."""

    name = "poisson"
    has_dispersion = False
    has_site_effect = True
    adds_up = True
    if_fractional = "quasipoisson"
    if_overdispersed = ("negbin", "quasipoisson")

    def saturated_loglik(self, y: Array, trials: Array) -> Array:
        return poisson_peak(y)

    def noise_parts(self, support: str, weights: Array) -> tuple[bool, bool]:
        return False, True


def poisson_peak(count: Array) -> Array:
    """The log-probability of a Poisson count at its own mean."""
    return special.xlogy(count, count) - count - special.gammaln(count + 1)


@dataclass(frozen=True)
class _Counts(Law):
    """Poisson, or negative binomial where the variance is larger.

    Counts that vary less than a Poisson's, and fractional ones, are a Poisson count of smaller units.
    """

    whole: bool

    def just_below(self, y: Array) -> Array:
        return y - 0.5 if self.whole else below_zero(y)

    @property
    def unit(self) -> Array:
        unit = self.dispersion / self.weights
        return np.minimum(unit, 1) if self.whole else unit

    def to_axis(self, y: Array) -> Array:
        boundary = np.floor(y) + 0.5 if self.whole else y
        return np.where(y < 0, -np.inf, np.log(np.maximum(boundary, 0) / self.unit + 0.5))

    def from_axis(self, u: Array) -> Array:
        boundary = (np.exp(u) - 0.5) * self.unit
        return np.maximum(np.ceil(boundary - 0.5) if self.whole else boundary, 0) + 0.0

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        count, mean, excess = np.broadcast_arrays(np.exp(u), mu / self.unit, variance / (mu * self.unit) - 1)
        wide = excess > _LEAST_EXCESS
        out = np.empty(mean.shape)
        out[wide] = special.betainc(mean[wide] / excess[wide], count[wide], 1 / (1 + excess[wide]))
        out[~wide] = special.gammaincc(count[~wide], mean[~wide])
        return out

    def turning_mean(self, u: Array) -> Array:
        return np.maximum(np.exp(u), 1) * self.unit
