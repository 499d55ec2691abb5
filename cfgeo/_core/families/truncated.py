"""Counts of at least 1: the Poisson and the negative binomial, given that they are not 0.

The linear predictor is the log of `rate`, the mean before truncation. For a given `alpha` both are exponential
families in `y`, so the quasi-likelihood of their mean and variance is the true likelihood (Grogger and Carson 1991).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import ClassVar, Self

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import WHOLE, Family, Invalid
from cfgeo._core.families.law import Law
from cfgeo._core.families.links import LINKS, Link

_LEAST_ALPHA = 1e-9  # stands for the Poisson's 0, and changes no variance in its first three digits up to a million
_LEAST_LOG_RATE = -18.0  # below, the mean and 1 differ by too few digits
_LEAST_EXCESS = 1e-9  # of a mean over 1, likewise
_NEWTON_STEPS = 4  # log(mean - 1) is nearly linear in log(rate), so these give about eight digits
_TABLE_ENDS = (1 + 1e-6, 1e8)  # of the mean: beyond them it is `1 + rate / 2` or `rate`, to within a constant factor
_PRIOR_ALPHA = 5.0  # the mean of a weak exponential prior: without zeros, few rows cannot bound alpha from above
_NEAR_POISSON = 1e-7  # an alpha below which the negative binomial's CDF loses its digits


class TruncatedCounts(Family):
    """What the two share. A weight makes a row count for more, and never makes it more precise."""

    is_count = True
    is_published = False
    is_proportional = False
    has_dispersion = False
    mean_range = (1.0, np.inf)

    @property
    def _alpha(self) -> float:
        return _LEAST_ALPHA

    @property
    def link(self) -> Link:
        return _link(self._alpha)

    def variance(self, mu: Array) -> Array:
        return _moments(_log_rate(mu, self._alpha), self._alpha)[1]

    def working(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean, variance, slope = _moments(eta, self._alpha)
        return (y - mean) / slope, slope**2 / variance

    def deviance(self, y: Array, mu: Array) -> Array:
        best, own = (_kernel(y, self.link.forward(mean), self._alpha) for mean in (y, mu))
        return 2 * np.maximum(best - own, 0)

    def saturated_loglik(self, y: Array, trials: Array) -> Array:
        return self.log_density(y, y, np.ones(1))

    def log_density(self, y: Array, mu: Array, dispersion: Array) -> Array:
        return _log_probability(y, self.link.forward(mu), self._alpha)

    def starting_link(self, y: Array, weights: Array, mean: float) -> Array:
        return self.link.forward((y + mean) / 2)

    def null_intercept(self, y: Array, weights: Array, offset: Array) -> Array | None:
        return None if offset.any() else self.link.forward(np.array([np.average(y, weights=weights)]))

    def invalid(self, y: Array) -> Invalid:
        wrong = (y < 1 - WHOLE) | (np.abs(y - np.rint(y)) > WHOLE)
        return Invalid(wrong, "is not a whole number of at least 1", "For counts with zeros, use a hurdle family.")

    def support(self, y: Array, weights: Array) -> str:
        return "whole"

    def law(self, support: str) -> Callable[[Array, Array, Array, float], Law]:
        return partial(_Truncated, alpha=self._alpha)


class TruncatedPoisson(TruncatedCounts):
    """`P(y) = Poisson(y; rate) / (1 - exp(-rate))`."""

    name = "truncated_poisson"
    has_site_effect = True
    if_overdispersed = ("hurdle_negbin",)

    def noise_parts(self, support: str, weights: Array) -> tuple[bool, bool]:
        return False, True


@dataclass(frozen=True)
class TruncatedNegativeBinomial(TruncatedCounts):
    """Before truncation, `Var(y) = rate + alpha * rate**2`."""

    alpha: float = 1.0

    name = "truncated_negbin"
    estimated = ("alpha",)
    # From a Poisson in all but name to the logarithmic series, which no larger alpha can be told from.
    shape_range: ClassVar[tuple[float, float]] = (1e-4, 50.0)

    def __post_init__(self) -> None:
        if self.alpha <= 0:
            raise ValueError("the negative binomial's alpha is not positive")

    @property
    def _alpha(self) -> float:
        return self.alpha

    @property
    def shape_penalty(self) -> float:
        return self.alpha / _PRIOR_ALPHA

    def with_shape_from(self, y: Array, mu: Array, weights: Array) -> Self:
        """`alpha` by maximum likelihood. The rates move together to keep the mean, or the turns would be slow."""
        from scipy import optimize

        mean = np.array([np.average(mu, weights=weights)])
        centred = self.link.forward(mu) - self.link.forward(mean)

        def loss(log_alpha: float) -> float:
            alpha = np.exp(log_alpha)
            return -float(weights @ _log_probability(y, centred + _log_rate(mean, alpha), alpha))

        best = optimize.minimize_scalar(loss, bounds=np.log(self.shape_range), options={"xatol": 1e-7})
        return replace(self, alpha=float(np.exp(best.x)))

    def noise_parts(self, support: str, weights: Array) -> tuple[bool, bool]:
        return False, False


def _log_probability(y: Array, log_rate: Array, alpha: float) -> Array:
    return _kernel(y, log_rate, alpha) - special.betaln(y, 1 / alpha) - np.log(y) + y * np.log(alpha)


def _kernel(y: Array, log_rate: Array, alpha: float) -> Array:
    """The part of the log-likelihood that depends on the rate."""
    spread = np.log1p(alpha * np.exp(log_rate))
    return y * (log_rate - spread) - spread / alpha - np.log(-np.expm1(-spread / alpha))


def _moments(log_rate: Array, alpha: Array | float) -> tuple[Array, Array, Array]:
    """The mean, the variance, and the slope of the mean against the log of the rate."""
    rate = LINKS["log"].inverse(np.maximum(log_rate, _LEAST_LOG_RATE))
    log_zero = -np.log1p(alpha * rate) / alpha
    mean = rate / -np.expm1(log_zero)
    variance = mean * (1 + alpha * rate - mean * np.exp(log_zero))
    return mean, variance, variance / (1 + alpha * rate)


def _log_rate(mean: Array, alpha: Array | float) -> Array:
    """The inverse of the mean of `_moments`."""
    target = np.log(np.maximum(mean - 1, _LEAST_EXCESS))
    log_rate = np.maximum(target + np.log(2 / (1 + alpha)), _LEAST_LOG_RATE)  # exact for small rates
    for _ in range(_NEWTON_STEPS):
        reached, _, slope = _moments(log_rate, alpha)
        excess = reached - 1
        log_rate = np.maximum(log_rate + (target - np.log(excess)) * excess / slope, _LEAST_LOG_RATE)
    return log_rate


@lru_cache(maxsize=16)
def _link(alpha: float) -> Link:
    return Link(
        "truncated",
        partial(_log_rate, alpha=alpha),
        lambda eta: _moments(eta, alpha)[0],
        lambda eta: _moments(eta, alpha)[2],
        table_ends=_TABLE_ENDS,
    )


@dataclass(frozen=True)
class _Truncated(Law):
    """Any variance beyond the family's own, which is a nugget, adds to `alpha`."""

    alpha: float

    def just_below(self, y: Array) -> Array:
        return y - 0.5

    def to_axis(self, y: Array) -> Array:
        return np.log(np.maximum(np.floor(y + WHOLE), 0))

    def from_axis(self, u: Array) -> Array:
        return np.maximum(np.ceil(np.exp(u) - WHOLE), 1)

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        _, own, slope = _moments(_log_rate(mu, self.alpha), self.alpha)
        alpha = self.alpha + np.maximum(variance - own, 0) / slope**2
        rate = np.exp(_log_rate(mu, alpha))
        count, rate, alpha = np.broadcast_arrays(np.exp(u) + 1, rate, alpha)
        wide = alpha > _NEAR_POISSON
        odds = alpha[wide] * rate[wide]
        above = np.empty(rate.shape)
        above[wide] = special.betainc(count[wide], 1 / alpha[wide], odds / (1 + odds))
        above[~wide] = special.gammainc(count[~wide], rate[~wide])
        return 1 - above * mu / rate  # `rate / mu` is the chance of not being 0

    def turning_mean(self, u: Array) -> Array:
        return np.maximum(np.exp(u), 1) + 0.5
