"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from cfgeo._core.arrays import Array

_TINY = 1e-12  # keeps a probability, and the slope of its link, away from 0
_MAX_EXPONENT = 150.0  # the fourth power of such a mean is still finite


@dataclass(frozen=True)
class Link:
    """`eta = forward(mu)`, `mu = inverse(eta)` and `slope(eta) = d mu / d eta`."""

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    log_inverse: Callable[[Array], Array] | None = None  # of a probability, however small
    table_ends: tuple[float, float] = (1e-8, 1 - 1e-8)  # means beyond which the link is all but a log, or its mirror


def _exp(eta: Array) -> Array:
    return np.exp(np.clip(eta, -_MAX_EXPONENT, _MAX_EXPONENT))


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
        Link("logit", special.logit, _logistic, _logistic_slope, special.log_expit),
        Link(
            "probit",
            special.ndtri,
            lambda eta: _open_unit(special.ndtr(eta)),
            lambda eta: np.maximum(_exp(-0.5 * eta**2) / np.sqrt(2 * np.pi), _TINY),
            special.log_ndtr,
        ),
        Link(
            "cloglog",
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: _open_unit(-np.expm1(-_exp(eta))),
            lambda eta: np.maximum(_exp(eta - _exp(eta)), _TINY),
            lambda eta: eta + np.log(special.exprel(-_exp(eta))),
        ),
    )
}
