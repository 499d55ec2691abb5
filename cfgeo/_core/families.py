"""Link functions and response families."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cfgeo.errors import InputError

Array = NDArray[np.float64]

_TINY = 1e-12


@dataclass(frozen=True)
class Link:
    """`eta = forward(mu)`, `mu = inverse(eta)` and `slope(eta) = d mu / d eta`."""

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _exp(eta: Array) -> Array:
    return np.exp(np.clip(eta, -150.0, 150.0))


def _open_unit(mu: Array) -> Array:
    return np.clip(mu, _TINY, 1 - _TINY)


def _logistic(eta: Array) -> Array:
    return _open_unit(1 / (1 + _exp(-eta)))


def _logistic_slope(eta: Array) -> Array:
    mu = _logistic(eta)
    return mu * (1 - mu)


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.asarray, np.asarray, np.ones_like),
        Link("log", np.log, _exp, _exp),
        Link("logit", special.logit, _logistic, _logistic_slope),
        Link(
            "probit",
            special.ndtri,
            lambda eta: _open_unit(special.ndtr(eta)),
            lambda eta: np.maximum(_exp(-0.5 * eta**2) / np.sqrt(2 * np.pi), _TINY),
        ),
        Link(
            "cloglog",
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: _open_unit(-np.expm1(-_exp(eta))),
            lambda eta: np.maximum(_exp(eta - _exp(eta)), _TINY),
        ),
    )
}

# The links that each family takes, the usual one first.
FAMILY_LINKS = {
    "gaussian": ("identity", "log"),
    "poisson": ("log",),
    "binomial": ("logit", "probit", "cloglog"),
    "negbin": ("log",),
    "gamma": ("log",),
    "tweedie": ("log",),
    "quasipoisson": ("log",),
    "quasibinomial": ("logit", "probit", "cloglog"),
}


@dataclass(frozen=True)
class Family:
    """A response distribution with `Var(y) = dispersion * variance(mu) / weight`.

    Binomial responses are proportions, with the trials in the weights. `alpha` belongs to the negative binomial
    (`variance = mu + alpha * mu**2`) and `power` to the Tweedie (`variance = mu**power`).
    """

    name: str
    link_name: str
    alpha: float = 0.0
    power: float = 1.5

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def is_proportion(self) -> bool:
        return self.name in ("binomial", "quasibinomial")

    @property
    def is_count(self) -> bool:
        return self.name in ("poisson", "quasipoisson", "negbin")

    @property
    def has_dispersion(self) -> bool:
        """Whether the plain GLM estimates a dispersion instead of fixing it at 1."""
        return self.name not in ("poisson", "binomial", "negbin")

    def variance(self, mu: Array) -> Array:
        if self.is_proportion:
            return mu * (1 - mu)
        if self.is_count:
            return mu + self.alpha * mu**2 if self.alpha else mu
        if self.name == "gaussian":
            return np.ones_like(mu)
        return mu ** (2.0 if self.name == "gamma" else self.power)

    def deviance(self, y: Array, mu: Array) -> Array:
        """The deviance of each row, at weight 1."""
        if self.is_proportion:
            return 2 * (_x_log_ratio(y, mu) + _x_log_ratio(1 - y, 1 - mu))
        if self.is_count and self.alpha:
            size = 1 / self.alpha
            return 2 * (_x_log_ratio(y, mu) - (y + size) * np.log1p((y - mu) / (mu + size)))
        if self.is_count:
            return 2 * (_x_log_ratio(y, mu) - y + mu)
        if self.name == "gaussian":
            return (y - mu) ** 2
        if self.name == "gamma":
            return 2 * ((y - mu) / mu - np.log(y / mu))
        a, b = 1 - self.power, 2 - self.power
        return 2 * (y**b / (a * b) - y * mu**a / a + mu**b / b)

    def working(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The working residual `(y - mu) / slope` and weight `slope**2 / variance`, at prior weight 1."""
        mu, slope = self.link.inverse(eta), self.link.slope(eta)
        return (y - mu) / slope, slope**2 / self.variance(mu)


def _x_log_ratio(x: Array, mu: Array) -> Array:
    return x * np.log(np.maximum(x, 1e-100) / mu)


def get_family(name: str, link: str | None = None, power: float | None = None) -> Family:
    """Look a family up by name, with its usual link by default."""
    if not isinstance(name, str) or name not in FAMILY_LINKS:
        raise InputError(f"Unknown family {name!r}. Choose one of: {', '.join(FAMILY_LINKS)}.")
    links = FAMILY_LINKS[name]
    if link is not None and link not in links:
        raise InputError(f"The {name} family does not take link={link!r}. Choose one of: {', '.join(links)}.")
    if power is None:
        return Family(name, link or links[0])
    if name != "tweedie":
        raise InputError("power= belongs to family='tweedie'. Remove it, or change the family.")
    if not isinstance(power, Real) or not 1 < float(power) < 2:
        raise InputError(f"power must lie strictly between 1 and 2, not {power!r}.")
    return Family(name, link or links[0], power=float(power))
