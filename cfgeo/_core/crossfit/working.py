"""The working response and weight, which stand in for a non-Gaussian likelihood.

The quasi-likelihood's score and information are averaged over the uncertainty of the linear predictor, not taken at
its mode. That removes the downward bias that weak data (binary responses, rare counts) otherwise give to variances,
and makes predictions add up.
"""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.families import Family, Noise

_LONGEST_STEP = 1.5  # on the link scale: under a log link, a Newton step from below overshoots
_MAX_VARIANCE = 9.0  # three nodes say nothing of a wider distribution
_WORST_ERROR = 200.0  # in variances: one wild row must not set the noise for all


@dataclass(frozen=True)
class Posterior:
    """What is known of each row's linear predictor: from all rows, and from the other rows alone (the cavity)."""

    mean: Array
    variance: Array
    cavity_mean: Array
    cavity_variance: Array

    def take(self, rows: slice) -> "Posterior":
        return Posterior(self.mean[rows], self.variance[rows], self.cavity_mean[rows], self.cavity_variance[rows])


def linearise(
    family: Family, y: Array, weights: Array, posterior: Posterior, noise: Noise, unresolved: float, steps: int
) -> tuple[Array, Array]:
    """The working response and its variance, nugget included.

    Each row first settles, by Newton steps, between its own response and what the other rows say.
    `unresolved` is the part of the nugget that counts as field, and so moves the mean.
    """
    lift, extra = _unresolved_effect(family, unresolved)
    centre = posterior.mean
    variance = posterior.variance
    scale = noise.dispersion / weights
    for step in range(steps + 1):
        residual, information = family.working(y, _nodes(centre + lift, variance + extra))
        information /= scale + noise.nugget * information
        score = _average(residual * information)
        weight = _average(information)
        if step == steps:
            break
        curvature = weight
        if family.link_name == "log":  # far above the mean, the score is steeper than its expectation
            bend = family.steepening
            curvature = weight + np.maximum(score, 0) * (bend + (1 - bend) * noise.nugget * weight)
        precision = 1 / posterior.cavity_variance
        move = (score + precision * (posterior.cavity_mean - centre)) / (precision + curvature)
        centre = centre + np.clip(move, -_LONGEST_STEP, _LONGEST_STEP)
        variance = 1 / (precision + weight)
    return centre + score / weight, 1 / weight


def noise_balance(
    family: Family, y: Array, weights: Array, posterior: Posterior, noise: Noise, unresolved: float
) -> Array:
    """(2, 2) sums: the observed and the expected squared error, weighted for the dispersion and for the nugget.

    Each row is judged by what the other rows predict. Its own fit would not do: zeros pull their mean down, their
    variance shrinks with it, and the estimate runs away.
    """
    lift = _unresolved_effect(family, unresolved)[0]
    nodes = _nodes(posterior.cavity_mean + lift, posterior.cavity_variance)
    means = family.link.inverse(nodes)
    mean = _average(means)
    own = noise.dispersion * _average(family.variance(means)) / weights
    nugget = noise.nugget * _average(family.link.slope(nodes) ** 2)
    total = own + nugget + _average((means - mean) ** 2)
    error = np.minimum((y - mean) ** 2 / total, _WORST_ERROR)
    return np.array([[(share * error).sum(), share.sum()] for share in (own / total, nugget / total)]) + 1e-30


def _unresolved_effect(family: Family, unresolved: float) -> tuple[float, float]:
    """What the unresolved scales do to the mean: a shift of the linear predictor, or more variance in it."""
    return (unresolved / 2, 0.0) if family.link_name == "log" else (0.0, unresolved)


def _nodes(centre: Array, variance: Array) -> Array:
    """Three Gauss-Hermite nodes: exact up to the fifth power."""
    reach = np.sqrt(3 * np.minimum(variance, _MAX_VARIANCE))
    return np.array([centre - reach, centre, centre + reach])


def _average(values: Array) -> Array:
    return (values[0] + 4 * values[1] + values[2]) / 6
