"""A hurdle's mean and its new observations, from those of its two parts, whose errors are independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.families import Link
from cfgeo._core.moments import bounded_sd, response_moments
from cfgeo._core.observation import ObservationModel
from cfgeo._core.predictive import Predictive, crps_of_quantiles

_FARTHEST_SCORE = 8.0  # of a threshold: the normal probability beyond is lost in rounding
_HALVINGS = 14  # of that range, which give a probability to 0.0002
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_NEWTON_STEPS = 4  # towards a quantile
_LONGEST_STEP = 1.5  # of one, in normal scores
_NUDGE = 0.01  # of a score, for a slope
_LEAST_SLOPE = 1e-9  # of a mean that is all but known


@dataclass(frozen=True)
class PartMean:
    """The mean of one part: `function.inverse` of a linear predictor that is `N(link, sd**2)`."""

    function: Link
    link: Array
    sd: Array

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Its mean and SD."""
        return response_moments(self.function, self.link, self.sd)

    def log_moments(self) -> tuple[Array, Array]:
        """The mean and SD of its log."""
        if self.function.name == "log":
            return self.link + np.log(self.function.inverse(np.zeros(1))), self.sd
        to_log = replace(self.function, inverse=lambda eta: np.log(self.function.inverse(eta)))
        return response_moments(to_log, self.link, self.sd)

    def log_at(self, score: Array) -> Array:
        """Its log, where the linear predictor has that normal score."""
        return np.log(self.function.inverse(self.link + score * bounded_sd(self.function, self.sd)))


@dataclass(frozen=True)
class HurdleMean:
    """The chance of a positive response, times the mean of such a response."""

    presence: PartMean
    amount: PartMean

    def moments(self) -> tuple[Array, Array]:
        """Its mean and SD."""
        chance, chance_sd = self.presence.moments
        amount, amount_sd = self.amount.moments
        variance = (chance_sd * amount) ** 2 + (chance**2 + chance_sd**2) * amount_sd**2
        return chance * amount, np.sqrt(variance)

    def log_moments(self) -> tuple[Array, Array]:
        """The mean and SD of its log."""
        chance, chance_sd = self.presence.log_moments()
        amount, amount_sd = self.amount.log_moments()
        return chance + amount, np.hypot(chance_sd, amount_sd)

    def log_quantile(self, score: float) -> Array:
        """The quantile of its log at a normal score, by Newton steps on the crossings and the quantile together."""
        crossing = np.full((len(_NODES), len(self.amount.link)), float(score))
        for _ in range(_NEWTON_STEPS):
            value = self._log_at(crossing)
            slope = np.maximum((self._log_at(crossing + _NUDGE) - value) / _NUDGE, _LEAST_SLOPE)
            density = np.exp(-(crossing**2) / 2) / np.sqrt(2 * np.pi) / slope
            missing = special.ndtr(score) - _average(special.ndtr(crossing))
            quantile = (missing + _average(density * value)) / _average(density)
            crossing += np.clip((quantile - value) / slope, -_LONGEST_STEP, _LONGEST_STEP)
        return quantile

    def exceedance(self, log_threshold: Array) -> Array:
        """The probability that its log is above the threshold."""
        crossing = np.zeros((len(_NODES), len(log_threshold)))
        step = _FARTHEST_SCORE
        for _ in range(_HALVINGS):
            step /= 2
            crossing += step * np.sign(log_threshold - self._log_at(crossing))
        return _average(special.ndtr(-crossing))

    def _log_at(self, along: Array) -> Array:
        """Its log, `(nodes, n)`, with the parts' two normal scores turned by 45 degrees.

        The log rises `along` their sum. Where it crosses a given value varies gently with their difference, so a few
        nodes of that are enough, however unequal the two errors are.
        """
        across = _NODES[:, None]
        chance = self.presence.log_at((along + across) / np.sqrt(2))
        return chance + self.amount.log_at((along - across) / np.sqrt(2))


def _average(values: Array) -> Array:
    """Over the nodes, in the same order for any number of rows."""
    return sum(weight * row for weight, row in zip(_WEIGHTS, values, strict=True)) / _WEIGHTS.sum()


@dataclass(frozen=True)
class HurdlePredictive:
    """New observations: positive with some `chance`, and then as `amount` has it. The methods are `Predictive`'s."""

    chance: Array
    amount: Predictive

    @classmethod
    def of(
        cls, mean: HurdleMean, model: ObservationModel, weights: Array | None, left_out: float = 0.0
    ) -> "HurdlePredictive":
        """`model` is the amount's, and `left_out` the variance of any site effects that its mean is averaged over."""
        amount = Predictive(model, mean.amount.link, np.sqrt(mean.amount.sd**2 + left_out), weights)
        return cls(mean.presence.moments[0], amount)

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        return np.array([self._quantile(probability) for probability in probabilities])

    def randomised_pit(self, y: Array, rng: np.random.Generator) -> Array:
        among_zeros = rng.random(len(y))
        among_positives = self.amount.randomised_pit(np.where(y > 0, y, 1.0), rng)
        return np.where(y > 0, 1 - self.chance * (1 - among_positives), (1 - self.chance) * among_zeros)

    def crps(self, y: Array) -> Array:
        """Exact in the chance, however small, since the levels are spent on the amount alone."""
        chance = self.chance
        quantiles = self.amount.quantiles
        of_amount = crps_of_quantiles(quantiles, y)
        if_zero = crps_of_quantiles(quantiles, np.zeros(len(y)))
        return chance * of_amount + (1 - chance) * (y - chance * if_zero)

    def _quantile(self, probability: float) -> Array:
        level = 1 - (1 - probability) / self.chance
        positive = self.amount.quantile_by_row(np.where(level > 0, level, 0.5))
        return np.where(np.isnan(level + positive), np.nan, np.where(level > 0, positive, 0.0))
