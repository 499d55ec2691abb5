"""What every response family knows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from cfgeo._core.arrays import Array, Bools
from cfgeo._core.families.law import Law, Noise
from cfgeo._core.families.links import LINKS, Link

SUPPORTS = ("binary", "whole", "real")
"""What the responses can be: all 0 or 1, whole counts (of events or of successes), or neither."""

WHOLE = 1e-4  # a proportion that was saved with six digits still gives a whole count to within this
_START_SHIFT = 0.1  # added to responses before their log is taken, as in R's glm


class Invalid(NamedTuple):
    """The responses that a family cannot take, what is wrong with them, and what to do."""

    rows: Bools
    fault: str
    cure: str


@dataclass(frozen=True)
class Family(ABC):
    """A response distribution with `Var(y) = dispersion * variance(mu) / weight`.

    A subclass gives its likelihood (`variance`, `deviance`), its valid responses (`invalid`) and its new observations
    (`law`), and overrides what else differs from a continuous, non-negative response. Its own parameters are fields.
    """

    link_name: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)  # the usual one first
    mean_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    estimated: ClassVar[tuple[str, ...]] = ()  # the parameters that `with_shape_from` sets
    shape_range: ClassVar[tuple[float, float] | None] = None  # of one such that `shapes` estimates, by `log_density`
    is_published: ClassVar[bool] = True  # whether the holdout method has it
    is_proportional: ClassVar[bool] = True  # under a log link, whether the mean is in proportion to `exp(offset)`
    has_dispersion: ClassVar[bool] = True  # whether the plain GLM estimates one, instead of fixing it at 1
    has_zeros: ClassVar[bool] = True  # whether its least value has a probability, so covariates can separate the data
    has_site_effect: ClassVar[bool] = False  # whether variation beyond its own belongs to the site, or is noise
    is_count: ClassVar[bool] = False
    is_proportion: ClassVar[bool] = False  # the trials are then in the weights
    adds_up: ClassVar[bool] = False  # whether it can be fitted to totals or means over fine units

    # The families to suggest for data that this one does not suit.
    if_fractional: ClassVar[str | None] = None
    if_overdispersed: ClassVar[tuple[str, ...]] = ()
    if_many_zeros: ClassVar[str | None] = None
    hurdle: ClassVar[str | None] = None  # which gives zeros a model of their own

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def is_linear(self) -> bool:
        """Whether the response is its own working response, so that there is nothing to iterate."""
        return self.link_name == "identity"

    @property
    def parameters(self) -> dict[str, Any]:
        """The family's own parameters, by name."""
        return {name: value for name, value in asdict(self).items() if name != "link_name"}

    @property
    def key(self) -> str:
        """Its name in a model file."""
        return self.name

    # Families that are fitted through others

    @property
    def parts(self) -> "tuple[Family, Family] | None":
        """The families of the presence and of the amount, if this one is a hurdle."""
        return None

    def stand_in(self, y: Array) -> "tuple[Family, Array] | None":
        """Another family and response whose fit is this one's, if there are such."""
        return None

    def given_stand_in(self, noise: Noise, weights: Array) -> Self:
        """The family with its own parameters, from the noise of the stand-in's fit."""
        return self

    # The likelihood

    @abstractmethod
    def variance(self, mu: Array) -> Array:
        """The variance function."""

    @abstractmethod
    def deviance(self, y: Array, mu: Array) -> Array:
        """The deviance of each row, at weight 1."""

    def saturated_loglik(self, y: Array, trials: Array) -> Array | None:
        """Each row's log-likelihood at `mu = y`, from which the deviance is measured. None if it needs a dispersion."""
        return None

    def log_density(self, y: Array, mu: Array, dispersion: Array) -> Array:
        """For a family with a `shape_range`. `mu` may be `(nodes, n)`; `dispersion` is each row's, over its weight."""
        raise NotImplementedError

    def working(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The working residual `(y - mu) / slope` and weight `slope**2 / variance`, at prior weight 1."""
        mu = self.link.inverse(eta)
        slope = self.link.slope(eta)
        return (y - mu) / slope, slope**2 / self.variance(mu)

    @property
    def steepening(self) -> float:
        """Under a log link, the observed information exceeds the expected by this many times the score."""
        return 0.0

    def starting_link(self, y: Array, weights: Array, mean: float) -> Array:
        """A linear predictor close to the responses that is finite for every valid one."""
        if self.is_linear:
            return y
        return np.log(np.maximum(y, 0) + _START_SHIFT * self._typical_response(mean) + 1e-100)

    def _typical_response(self, mean: float) -> float:
        return abs(mean)

    def null_intercept(self, y: Array, weights: Array, offset: Array) -> Array | None:
        """The estimate of a lone intercept, where it has a closed form."""
        mean = np.array([np.average(y, weights=weights)])
        if self.is_linear:
            return mean - np.average(offset, weights=weights)
        return self.link.forward(mean) if not offset.any() and mean[0] > 0 else None

    # Its own parameters, and overdispersion

    def with_shape_from(self, y: Array, mu: Array, weights: Array) -> Self:
        """The family with its own parameters estimated, given the means."""
        return self

    @property
    def nugget(self) -> float | None:
        """The variance on the link scale that the family's own parameters stand for, if they do."""
        return None

    def with_nugget(self, nugget: float) -> Self:
        """The family whose own parameters stand for that nugget."""
        return self

    @property
    def shape_penalty(self) -> float:
        """Minus the log prior of the shape that `shapes` estimates."""
        return 0.0

    @property
    def shape_doubt(self) -> str:
        """A warning, if that shape says that the family does not suit the data."""
        return ""

    @property
    def unfitted(self) -> Self:
        """The family as it was asked for, before any of its parameters was estimated."""
        return type(self)(self.link_name) if self.estimated else self

    def noise_parts(self, support: str, weights: Array) -> tuple[bool, bool]:
        """Whether the default method estimates the dispersion of `Noise`, and its nugget."""
        return True, False

    # Valid responses

    def invalid(self, y: Array) -> Invalid:
        return Invalid(y < 0, "is negative", "If such values mark missing data, set them to NaN.")

    def support(self, y: Array, weights: Array) -> str:
        """One of `SUPPORTS`."""
        return "real"

    # New observations

    @abstractmethod
    def law(self, support: str) -> Callable[[Array, Array, Array, float], Law]:
        """What makes the `Law` of new observations from its fields; usually a subclass."""

    def observation_variance(self, noise: Noise, eta: Array, weights: Array) -> Array:
        """The variance of an observation whose linear predictor is exactly `eta`."""
        variance = noise.dispersion * self.variance(self.link.inverse(eta)) / weights
        return variance + noise.nugget * self.link.slope(eta) ** 2 if noise.nugget else variance


def x_log_ratio(x: Array, mu: Array) -> Array:
    """`x log(x / mu)`, and 0 where x is 0."""
    return x * np.log(np.maximum(x, 1e-100) / mu)


def are_whole(counts: Array) -> bool:
    return bool(np.abs(counts - np.rint(counts)).max() < WHOLE)
