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
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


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

    def log_quantile(self, score: Array | float) -> Array:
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

    def log_quantile(self, score: Array | float) -> Array:
        """The quantile of its log at a normal score.

        The log of a chance is skewed, so each part's own distance from its median is used, and these add like SDs
        (Zou and Donner 2008). That is exact if both logs are normal, or if one is known. Otherwise it is good in the
        tails, where limits lie, and less so near the median.
        """
        chance, amount = self._log_medians
        reach = np.hypot(self.presence.log_quantile(score) - chance, self.amount.log_quantile(score) - amount)
        return chance + amount + np.sign(score) * reach

    def exceedance(self, log_threshold: Array) -> Array:
        """The probability that its log is above the threshold.

        The parts' two normal scores are turned by 45 degrees. The mean rises with their sum, and passes the threshold
        at a sum that varies gently with their difference, so a few nodes do however unequal the errors are.
        """
        gap = _NODES[:, None]
        crossing = np.zeros((len(gap), len(log_threshold)))
        step = _FARTHEST_SCORE
        for _ in range(_HALVINGS):
            step /= 2
            chance = self.presence.log_quantile((crossing + gap) / np.sqrt(2))
            amount = self.amount.log_quantile((crossing - gap) / np.sqrt(2))
            crossing += step * np.sign(log_threshold - chance - amount)
        return sum(weight * special.ndtr(-row) for weight, row in zip(_WEIGHTS, crossing, strict=True)) / _WEIGHTS.sum()

    @cached_property
    def _log_medians(self) -> tuple[Array, Array]:
        return self.presence.log_quantile(0.0), self.amount.log_quantile(0.0)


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
