"""The working response and weight, which stand in for a non-Gaussian likelihood.

They are averaged over the uncertainty of the linear predictor, not taken at its mode. That removes the downward
bias that weak data (binary responses, rare counts) otherwise give to variances, and makes predictions add up.
"""

from dataclasses import dataclass

import numpy as np

from cfgeo.core.families import Array, Family
from cfgeo.core.types import Noise

_LONGEST_STEP = 1.5
_MAX_VARIANCE = 9.0


@dataclass(frozen=True)
class Belief:
    """What is known of each row's linear predictor: from all rows, and from the other rows alone."""

    centre: Array
    other_centre: Array
    other_variance: Array

    def rows(self, rows: slice) -> "Belief":
        return Belief(self.centre[rows], self.other_centre[rows], self.other_variance[rows])


def linearise(
    family: Family, y: Array, weights: Array, belief: Belief, variance: Array, noise: Noise, extra: float, steps: int
) -> tuple[Array, Array]:
    """The working response, and its variance at dispersion 1.

    Each row first settles by Newton steps between its own response and what the other rows say. `variance` is that
    of `belief.centre`, and `extra` that of the scales too fine to fit.
    """
    centre = belief.centre
    for step in range(steps + 1):
        mean, slope, spread = averages(family, centre, variance + extra)
        residual, scatter = (y - mean) / slope, spread / (weights * slope * slope)
        if step == steps:
            break
        weight = 1 / (noise.dispersion * scatter + noise.nugget)
        curvature = weight
        if family.link_name == "log":  # far above the mean, the score is steeper than its expectation
            bend = {"gamma": 1.0, "tweedie": family.power - 1}.get(family.name, 0.0)
            curvature = weight * (1 + np.maximum(residual, 0) * (bend + (1 - bend) * noise.nugget * weight))
        precision = 1 / belief.other_variance
        move = (weight * residual + precision * (belief.other_centre - centre)) / (precision + curvature)
        centre, variance = centre + np.clip(move, -_LONGEST_STEP, _LONGEST_STEP), 1 / (precision + weight)
    return centre + residual, scatter


def averages(family: Family, centre: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The mean, the link's slope and the variance function, each averaged over a normal linear predictor."""
    link = family.link
    if link.name == "identity":
        return centre, np.ones(len(centre)), np.ones(len(centre))
    variance = np.minimum(variance, _MAX_VARIANCE)
    if link.name == "log":
        mean = link.inverse(centre + variance / 2)
        return mean, mean, family.variance(mean)
    sd = np.sqrt(variance)
    low, high = link.inverse(centre - sd), link.inverse(centre + sd)
    spread = (family.variance(low) + family.variance(high)) / 2
    slope = spread if link.name == "logit" else (link.slope(centre - sd) + link.slope(centre + sd)) / 2
    return (low + high) / 2, slope, spread
