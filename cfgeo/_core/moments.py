"""The mean and SD of the inverse link of a normal linear predictor."""

from functools import cache, lru_cache

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.families import Link

MAX_SD = 5.0  # beyond it an SD means "unknown" (wild extrapolation), and the normal tail would own the mean

# The largest SD for which each number of Gauss-Hermite nodes is good to about 1e-5.
_NODES = ((0.4, 6), (1.0, 14), (2.0, 40), (MAX_SD, 160))
_TABLE_SIZE = 400  # steps of 0.1 on the logit scale
_ROUGH_NODES = ((MAX_SD, 3),)  # exact up to the fifth power


def bounded_sd(link: Link, sd: Array) -> Array:
    """Cap the SD under a curved link."""
    return sd if link.name == "identity" else np.minimum(sd, MAX_SD)


def response_moments(
    link: Link, centre: Array, sd: Array, *, plug_in: bool = False, rough: bool = False
) -> tuple[Array, Array]:
    """The mean and SD of `link.inverse(N(centre, sd**2))`.

    With `plug_in`, their first-order versions. `rough` is enough for comparing losses, and several times faster.

    >>> from cfgeo._core.families import LINKS
    >>> response_moments(LINKS["log"], np.zeros(1), np.ones(1))[0].round(3)
    array([1.649])
    """
    sd = bounded_sd(link, sd)
    if plug_in or link.name == "identity":
        return link.inverse(centre), link.slope(centre) * np.where(np.isnan(centre), np.nan, sd)
    if link.name == "log":
        mean = link.inverse(centre + sd**2 / 2)
        return mean, mean * np.sqrt(np.expm1(sd**2))
    mean, spread = np.full((2, len(centre)), np.nan)
    below = -1.0
    for limit, count in _ROUGH_NODES if rough else _NODES:
        inside = (sd > below) & (sd <= limit)
        if inside.any():
            rows = slice(None) if inside.all() else np.flatnonzero(inside)
            mean[rows], spread[rows] = _by_quadrature(link, centre[rows], sd[rows], count)
        below = limit
    return mean, spread


def rare_cv(link: Link, centre: Array, sd: Array, *, plug_in: bool = False) -> Array:
    """The coefficient of variation of a tiny probability, which is about lognormal."""
    assert link.log_inverse is not None
    log_sd = np.minimum((link.log_inverse(centre + sd) - link.log_inverse(centre - sd)) / 2, MAX_SD)
    return log_sd if plug_in else np.sqrt(np.expm1(log_sd**2))


@lru_cache(maxsize=16)
def averaged_link(link: Link, variance: float) -> Link:
    """The link to the mean of `link.inverse(eta + u)`, over a normal effect u with that variance."""
    if link.name == "identity" or not variance:
        return link
    # Beyond the ends of the table, where a probability is all but 0 or 1, the effect is a constant shift.
    low, high = link.forward(np.array(link.table_ends))
    eta = np.linspace(low, high, _TABLE_SIZE)
    moved = link.forward(response_moments(link, eta, np.full(len(eta), np.sqrt(variance)))[0])
    steepness = np.gradient(moved, eta)

    def move(values: Array) -> Array:
        return values + np.interp(values, eta, moved - eta)

    return Link(
        link.name,
        lambda mean: link.forward(mean) + np.interp(link.forward(mean), moved, eta - moved),
        lambda values: link.inverse(move(values)),
        lambda values: link.slope(move(values)) * np.interp(values, eta, steepness),
        link.log_inverse,
        link.table_ends,
    )


def _by_quadrature(link: Link, centre: Array, sd: Array, count: int) -> tuple[Array, Array]:
    middle = link.inverse(centre)
    first, second = np.zeros((2, len(centre)))
    for node, weight in _normal_rule(count):
        gap = link.inverse(centre + node * sd) - middle
        first += weight * gap
        second += weight * gap**2
    return middle + first, np.sqrt(np.maximum(second - first**2, 0))


@cache
def _normal_rule(count: int) -> list[tuple[float, float]]:
    """Gauss-Hermite nodes and weights, without those that add nothing: the middle one, and the far tails."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    pairs = zip(nodes, weights / weights.sum(), strict=True)
    return [(node, weight) for node, weight in pairs if weight > 1e-22 and abs(node) > 1e-12]
