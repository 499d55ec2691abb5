"""The distribution of an observation about a known mean, for every family.

Each law has the mean `mu` and the variance that `Noise` states. Its CDF is written on a smooth, unbounded axis `u`,
on which quantiles can be solved for and interpolated; for counts, that axis fills in between the whole numbers.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from cfgeo._core.families import Array, Family
from cfgeo._core.types import Noise, Problem

SUPPORTS = ("binary", "whole", "real")

_TERMS = 28  # of the Tweedie series
_EDGE = 1e-9  # a proportion this close to 0 or 1 counts as being there


def support_of(problem: Problem) -> str:
    """Whether the responses are all 0 or 1, whole counts (of events or of successes), or neither."""
    family, y = problem.family, problem.y
    if family.is_proportion and ((y == 0) | (y == 1)).all():
        return "binary"
    if not (family.is_proportion or family.is_count):
        return "real"
    counts = (y * problem.weights, problem.weights) if family.is_proportion else (y,)
    return "whole" if all(np.abs(count - np.rint(count)).max() < 1e-4 for count in counts) else "real"


@dataclass(frozen=True)
class Scatter:
    """Everything about a new observation but its mean and its weight."""

    family: Family
    noise: Noise
    support: str = "whole"

    def law(self, link: Array, weights: Array) -> "Law":
        """The law of rows whose linear predictor is near `link`."""
        family, whole = self.family, self.support != "real"
        if family.is_proportion:
            return (_BetaBinomial if whole else _Beta)(self, link, weights)
        if family.is_count:
            return _Counts(self, link, weights)
        if family.name == "tweedie":
            return _Tweedie(self, link, weights)
        return (_Gamma if family.name == "gamma" else _Normal)(self, link, weights)

    def variance(self, link: Array, weights: Array) -> Array:
        """The variance of an observation whose linear predictor is exactly `link`."""
        family, noise = self.family, self.noise
        variance = noise.dispersion * family.variance(family.link.inverse(link)) / weights
        return variance + noise.nugget * family.link.slope(link) ** 2 if noise.nugget else variance


class Law(ABC):
    """A law for each of n rows. In `cdf`, `mu` and `variance` may be `(nodes, n)`."""

    def __init__(self, scatter: Scatter, link: Array, weights: Array) -> None:
        self.scatter, self.link, self.weights = scatter, link, weights

    @property
    def step(self) -> Array | float:
        """The gap between neighbouring responses; 0 where they are continuous."""
        return 0.0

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


class _Normal(Law):
    @property
    def unit(self) -> Array:
        return np.sqrt(self.scatter.variance(self.link, self.weights))

    def to_axis(self, y: Array) -> Array:
        return np.arcsinh(y / self.unit)

    def from_axis(self, u: Array) -> Array:
        return self.unit * np.sinh(u)

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        return special.ndtr((self.from_axis(u) - mu) / np.sqrt(variance))

    def turning_mean(self, u: Array) -> Array:
        return np.maximum(self.from_axis(u), self.unit)


class _Gamma(Law):
    def to_axis(self, y: Array) -> Array:
        return np.log(np.maximum(y, 0))

    def from_axis(self, u: Array) -> Array:
        return np.exp(u)

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        return special.gammainc(mu**2 / variance, np.exp(u) * mu / variance)


class _Tweedie(Law):
    """A Poisson number of gamma amounts, and so a mass at zero.

    Below zero the axis spreads that mass out, so that a quantile moves smoothly into it.
    """

    @property
    def unit(self) -> Array:
        """The mean of one of the gamma amounts that add up to the response."""
        family = self.scatter.family
        return (2 - family.power) * self.scatter.variance(self.link, self.weights) / family.link.inverse(self.link)

    def to_axis(self, y: Array) -> Array:
        return np.where(y < 0, -np.inf, np.arcsinh(y / self.unit))

    def from_axis(self, u: Array) -> Array:
        return self.unit * np.sinh(np.maximum(u, 0))

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        power = self.scatter.family.power
        events = np.minimum(mu**2 / ((2 - power) * variance), 1e10)
        scaled = self.from_axis(u) / mu * events * (2 - power) / (power - 1)
        stride = np.maximum(np.rint(0.4 * np.sqrt(events)), 1)  # many events: every few terms stand for the rest
        first = np.maximum(np.floor(events) - _TERMS // 2 * stride, 1)
        mode = np.maximum(np.floor(events), 1)
        log_events = np.log(events)
        peak = mode * log_events - special.gammaln(mode + 1)
        total, mass = np.zeros(events.shape), np.zeros(events.shape)
        for term in range(_TERMS):
            count = first + term * stride
            weight = np.exp(count * log_events - special.gammaln(count + 1) - peak)
            used = weight > 1e-5
            total[used] += weight[used] * special.gammainc(count[used] * (2 - power) / (power - 1), scaled[used])
            mass += weight * used
        return np.exp(np.minimum(u, 0) - events) - np.expm1(-events) * total / mass

    def turning_mean(self, u: Array) -> Array:
        family = self.scatter.family
        mu = family.link.inverse(self.link)
        return np.maximum(self.from_axis(u), mu * (self.unit / mu) ** (1 / (2 - family.power)))


class _Counts(Law):
    """Poisson, or negative binomial where the variance is larger.

    Counts that vary less than a Poisson's, and fractional ones, are a Poisson count of smaller units.
    """

    @property
    def step(self) -> float:
        return float(self.scatter.support != "real")

    @property
    def unit(self) -> Array:
        unit = self.scatter.noise.dispersion / self.weights
        return np.minimum(unit, 1) if self.step else unit

    def to_axis(self, y: Array) -> Array:
        boundary = np.floor(y) + 0.5 if self.step else y
        return np.where(y < 0, -np.inf, np.log(np.maximum(boundary, 0) / self.unit + 0.5))

    def from_axis(self, u: Array) -> Array:
        boundary = (np.exp(u) - 0.5) * self.unit
        return np.maximum(np.ceil(boundary - 0.5) if self.step else boundary, 0) + 0.0

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        count, mean, excess = np.broadcast_arrays(np.exp(u), mu / self.unit, variance / (mu * self.unit) - 1)
        wide, out = excess > 1e-7, np.empty(mean.shape)
        out[wide] = special.betainc(mean[wide] / excess[wide], count[wide], 1 / (1 + excess[wide]))
        out[~wide] = special.gammaincc(count[~wide], mean[~wide])
        return out

    def turning_mean(self, u: Array) -> Array:
        return np.maximum(np.exp(u), 1) * self.unit


class _BetaBinomial(Law):
    """Binomial, or beta-binomial where the variance is larger. The weights are the trials.

    `P(K <= k) = P(G[k + 1] G[b] > G[n - k] G[a])` for gamma variables of those shapes. Each product is taken as one
    gamma with its mean and variance, which is exact in the binomial, negative binomial and beta limits.
    """

    @property
    def step(self) -> Array:
        return 1 / self.weights

    @property
    def trials(self) -> Array:
        """More than the weights where successes vary less than a binomial's."""
        return self.weights / min(self.scatter.noise.dispersion, 1)

    def to_axis(self, y: Array) -> Array:
        boundary = (np.floor(y * self.weights + 1e-4) + 0.5) / self.weights
        u = special.logit(np.clip((boundary * self.trials + 0.5) / (self.trials + 1), 0, 1))
        return np.where(y < 0, -np.inf, np.where(y >= 1, np.inf, u))

    def from_axis(self, u: Array) -> Array:
        boundary = (special.expit(u) * (self.trials + 1) - 0.5) / self.trials
        return np.clip(np.ceil(boundary * self.weights - 0.5) / self.weights, 0, 1) + 0.0

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        trials = self.trials
        below, above = (trials + 1) * special.expit(u), (trials + 1) * special.expit(-u)
        correlation = np.clip((variance * trials / (mu * (1 - mu)) - 1) / np.maximum(trials - 1, 1e-9), 1e-14, 0.95)
        a, b = mu * (1 / correlation - 1), (1 - mu) * (1 / correlation - 1)
        low, high = below + b + 1, above + a + 1
        return special.betainc(above * a / high, below * b / low, low / (low + high))

    def turning_mean(self, u: Array) -> Array:
        return np.clip(special.expit(u), 1 / (self.trials + 2), 1 - 1 / (self.trials + 2))


class _Beta(Law):
    """Proportions that are not a count of successes."""

    def to_axis(self, y: Array) -> Array:
        return np.where(y < 0, -np.inf, np.where(y >= 1, np.inf, special.logit(np.clip(y, _EDGE, 1 - _EDGE))))

    def from_axis(self, u: Array) -> Array:
        y = special.expit(u)
        return np.where((y < _EDGE) | (y > 1 - _EDGE), np.rint(y), y)

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        precision = np.maximum(mu * (1 - mu) / variance - 1, 0.05)
        return special.betainc(mu * precision, (1 - mu) * precision, special.expit(u))

    def turning_mean(self, u: Array) -> Array:
        return np.clip(special.expit(u), _EDGE, 1 - _EDGE)
