"""The Tweedie family, for amounts with exact zeros."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import Family
from cfgeo._core.families.law import Law, below_zero
from cfgeo.errors import InputError, either, option

ESTIMATE = "estimate"
_AT_END = 0.005  # an estimated power this near to the end of its range has stopped there

# The CDF and the density are series over the number of events. With many events, every few terms stand for the rest.
_TERMS = 28
_STRIDE = 0.4  # in SDs of the number of events, so that the terms span 5.6 SDs each way
_NEGLIGIBLE = 1e-5  # a term's weight, as a share of the largest
_MAX_EVENTS = 1e10  # beyond this, the log of a term's weight loses its digits


@dataclass(frozen=True)
class Tweedie(Family):
    """`Var(y) = dispersion * mu**power / weight`, for a power between 1 and 2."""

    power: float = 1.5

    name = "tweedie"
    hurdle = "hurdle_gamma"

    def __post_init__(self) -> None:
        if not isinstance(self.power, Real) or not 1 < float(self.power) < 2:
            cure = "To take it from the data, give " + either(f"power={ESTIMATE!r}", "--estimate-power") + "."
            raise InputError(f"power must lie strictly between 1 and 2, not {self.power!r}. " + cure)
        object.__setattr__(self, "power", float(self.power))

    def variance(self, mu: Array) -> Array:
        return mu**self.power

    def deviance(self, y: Array, mu: Array) -> Array:
        a = 1 - self.power
        b = 2 - self.power
        return 2 * (y**b / (a * b) - y * mu**a / a + mu**b / b)

    @property
    def steepening(self) -> float:
        return self.power - 1

    def law(self, support: str) -> Callable[[Array, Array, Array, float], Law]:
        return partial(_Tweedie, power=self.power)


class EstimatedTweedie(Tweedie):
    """The same, with the power left to the data."""

    estimated = ("power",)
    is_published = False
    # Nearer to 1 the density is a comb of spikes, and nearer to 2 it has no zeros.
    shape_range: ClassVar[tuple[float, float]] = (1.05, 1.95)

    @property
    def key(self) -> str:
        return "tweedie, power estimated"

    @property
    def shape_doubt(self) -> str:
        low, high = self.shape_range
        if low + _AT_END < self.power < high - _AT_END:
            return ""
        kind, other = ("counts", "negbin") if self.power < (low + high) / 2 else ("no zeros", "gamma")
        found = f"The Tweedie power is {self.power:.2f}, at the end of the range searched, as happens with {kind}."
        return found + " Try " + option("family", other) + "."

    def log_density(self, y: Array, mu: Array, dispersion: Array) -> Array:
        """By the series of Dunn and Smyth (2005), which does not depend on the mean."""
        power = self.power
        positive = y > 0
        series = np.zeros(len(y))
        series[positive] = _log_series(y[positive], dispersion[positive], power) - np.log(y[positive])
        return series - (y * mu ** (1 - power) / (power - 1) + mu ** (2 - power) / (2 - power)) / dispersion


def _log_series(y: Array, dispersion: Array, power: float) -> Array:
    """The log of the sum over the number of events, of which the terms about the likeliest number are enough."""
    shape = (2 - power) / (power - 1)
    likeliest = np.minimum(y ** (2 - power) / ((2 - power) * dispersion), _MAX_EVENTS)
    stride = np.maximum(np.floor(np.sqrt((power - 1) * likeliest)), 1)  # at most their SD, so the sum is all but exact
    count = np.maximum(np.rint(likeliest) - _TERMS // 2 * stride, 1) + stride * np.arange(_TERMS)[:, None]
    per_event = shape * np.log(y / ((power - 1) * dispersion)) - np.log((2 - power) * dispersion)
    terms = count * per_event - special.gammaln(count + 1) - special.gammaln(shape * count)
    return special.logsumexp(terms, axis=0) + np.log(stride)


@dataclass(frozen=True)
class _Tweedie(Law):
    """A Poisson number of gamma amounts, and so a mass at zero.

    Below zero the axis spreads that mass out, so that a quantile moves smoothly into it.
    """

    power: float

    def just_below(self, y: Array) -> Array:
        return below_zero(y)

    @property
    def unit(self) -> Array:
        """The mean of one of the gamma amounts that add up to the response."""
        return (2 - self.power) * self.variance / self.mean

    def to_axis(self, y: Array) -> Array:
        return np.where(y < 0, -np.inf, np.arcsinh(y / self.unit))

    def from_axis(self, u: Array) -> Array:
        return self.unit * np.sinh(np.maximum(u, 0))

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        power = self.power
        events = np.minimum(mu**2 / ((2 - power) * variance), _MAX_EVENTS)
        scaled = self.from_axis(u) / mu * events * (2 - power) / (power - 1)
        stride = np.maximum(np.rint(_STRIDE * np.sqrt(events)), 1)
        first = np.maximum(np.floor(events) - _TERMS // 2 * stride, 1)
        mode = np.maximum(np.floor(events), 1)
        log_events = np.log(events)
        peak = mode * log_events - special.gammaln(mode + 1)
        total = np.zeros(events.shape)
        mass = np.zeros(events.shape)
        for term in range(_TERMS):
            count = first + term * stride
            weight = np.exp(count * log_events - special.gammaln(count + 1) - peak)
            used = weight > _NEGLIGIBLE
            total[used] += weight[used] * special.gammainc(count[used] * (2 - power) / (power - 1), scaled[used])
            mass += weight * used
        return np.exp(np.minimum(u, 0) - events) - np.expm1(-events) * total / mass

    def turning_mean(self, u: Array) -> Array:
        return np.maximum(self.from_axis(u), self.mean * (self.unit / self.mean) ** (1 / (2 - self.power)))
