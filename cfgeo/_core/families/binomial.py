"""The binomial and quasi-binomial families. Responses are proportions, with the trials in the weights."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families.base import WHOLE, Family, Invalid, are_whole, x_log_ratio
from cfgeo._core.families.law import Law
from cfgeo._core.families.links import Link
from cfgeo._core.families.poisson import poisson_peak

_EDGE = 1e-9  # a proportion this close to 0 or 1 counts as being there
_CORRELATIONS = (1e-14, 0.95)  # between the trials of a row: at 0 and at 1 the beta distribution is degenerate
_LEAST_PRECISION = 0.05  # of a beta distribution, likewise


class QuasiBinomial(Family):
    """`Var(y) = dispersion * mu * (1 - mu) / trials`."""

    name = "quasibinomial"
    links = ("logit", "probit", "cloglog")
    mean_range = (0.0, 1.0)
    is_proportion = True

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (x_log_ratio(y, mu) + x_log_ratio(1 - y, 1 - mu))

    def starting_link(self, y: Array, weights: Array, mean: float) -> Array:
        return self.link.forward((weights * y + mean) / (weights + 1))

    def noise_parts(self, support: str, weights: Array) -> tuple[bool, bool]:
        """A response of 0s and 1s cannot be overdispersed."""
        return support != "binary", False

    def invalid(self, y: Array) -> Invalid:
        cure = "For counts out of a total, write cbind(successes, total - successes)."
        return Invalid((y < 0) | (y > 1), "is not between 0 and 1", cure)

    def support(self, y: Array, weights: Array) -> str:
        if ((y == 0) | (y == 1)).all():
            return "binary"
        return "whole" if are_whole(y * weights) and are_whole(weights) else "real"

    def law(self, support: str) -> type[Law]:
        return _Beta if support == "real" else _BetaBinomial


class Binomial(QuasiBinomial):
    """`Var(y) = mu * (1 - mu) / trials`. Real trials may share more than the model knows, which is a nugget."""

    name = "binomial"
    has_dispersion = False
    has_site_effect = True
    adds_up = True
    if_fractional = "quasibinomial"
    if_overdispersed = ("quasibinomial",)
    if_many_zeros = "quasibinomial"

    def saturated_loglik(self, y: Array, trials: Array) -> Array:
        return poisson_peak(y * trials) + poisson_peak((1 - y) * trials) - poisson_peak(trials)

    def noise_parts(self, support: str, weights: Array) -> tuple[bool, bool]:
        return False, support != "binary"


@dataclass(frozen=True)
class CaseControl(Binomial):
    """A sample in which 1s are `oversampling` times as likely to be taken as 0s. Its link is still the population's."""

    oversampling: float = 1.0

    @property
    def link(self) -> Link:
        plain = super().link
        ratio = self.oversampling

        def in_sample(eta: Array) -> Array:
            chance = plain.inverse(eta)
            return np.clip(ratio * chance / (1 + (ratio - 1) * chance), _EDGE, 1 - _EDGE)

        return Link(
            plain.name,
            lambda share: plain.forward(share / (ratio - (ratio - 1) * share)),
            in_sample,
            lambda eta: ratio * plain.slope(eta) / (1 + (ratio - 1) * plain.inverse(eta)) ** 2,
        )


class _BetaBinomial(Law):
    """Binomial, or beta-binomial where the variance is larger. The weights are the trials.

    `P(K <= k) = P(G[k + 1] G[b] > G[n - k] G[a])` for gamma variables of those shapes. Each product is taken as one
    gamma with its mean and variance, which is exact in the binomial, negative binomial and beta limits.
    """

    def just_below(self, y: Array) -> Array:
        return y - 0.5 / self.weights

    @property
    def trials(self) -> Array:
        """More than the weights where successes vary less than a binomial's."""
        return self.weights / min(self.dispersion, 1)

    def to_axis(self, y: Array) -> Array:
        boundary = (np.floor(y * self.weights + WHOLE) + 0.5) / self.weights
        u = special.logit(np.clip((boundary * self.trials + 0.5) / (self.trials + 1), 0, 1))
        return np.where(y < 0, -np.inf, np.where(y >= 1, np.inf, u))

    def from_axis(self, u: Array) -> Array:
        boundary = (special.expit(u) * (self.trials + 1) - 0.5) / self.trials
        return np.clip(np.ceil(boundary * self.weights - 0.5) / self.weights, 0, 1) + 0.0

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        trials = self.trials
        below = (trials + 1) * special.expit(u)
        above = (trials + 1) * special.expit(-u)
        excess = variance * trials / (mu * (1 - mu)) - 1
        correlation = np.clip(excess / np.maximum(trials - 1, 1e-9), *_CORRELATIONS)
        a = mu * (1 / correlation - 1)
        b = (1 - mu) * (1 / correlation - 1)
        low = below + b + 1
        high = above + a + 1
        return special.betainc(above * a / high, below * b / low, low / (low + high))

    def turning_mean(self, u: Array) -> Array:
        return np.clip(special.expit(u), 1 / (self.trials + 2), 1 - 1 / (self.trials + 2))


class _Beta(Law):
    """Proportions that are not a count of successes."""

    def just_below(self, y: Array) -> Array:
        return np.nextafter(y, -np.inf)

    def to_axis(self, y: Array) -> Array:
        return np.where(y < 0, -np.inf, np.where(y >= 1, np.inf, special.logit(np.clip(y, _EDGE, 1 - _EDGE))))

    def from_axis(self, u: Array) -> Array:
        y = special.expit(u)
        return np.where((y < _EDGE) | (y > 1 - _EDGE), np.rint(y), y)

    def cdf(self, u: Array, mu: Array, variance: Array) -> Array:
        precision = np.maximum(mu * (1 - mu) / variance - 1, _LEAST_PRECISION)
        return special.betainc(mu * precision, (1 - mu) * precision, special.expit(u))

    def turning_mean(self, u: Array) -> Array:
        return np.clip(special.expit(u), _EDGE, 1 - _EDGE)
