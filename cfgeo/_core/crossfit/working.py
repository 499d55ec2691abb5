"""The working response and weight, which stand in for a non-Gaussian likelihood.

The quasi-likelihood's score and information are averaged over the uncertainty of the linear predictor, not taken at
its mode: a Gaussian variational approximation (Ormerod and Wand 2012). That removes the downward bias that rare counts
otherwise give to variances, and makes predictions add up. Binary responses need more; see `propagation`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.families import Family, Noise

LONGEST_STEP = 1.5  # on the link scale: under a log link, a Newton step from below overshoots
_SHORT_STEP = 0.1  # the next would be a twentieth of it
_MAX_STEPS = 40  # from above, a step under a log link is at most 1
_MAX_VARIANCE = 9.0  # three nodes say nothing of a wider distribution
MAX_HIDDEN = 9.0  # nor do five of a wider effect on a probability
_HIDDEN_NODES, _HIDDEN_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_HIDDEN_WEIGHTS /= _HIDDEN_WEIGHTS.sum()
_WORST_ERROR = 200.0  # in variances: one wild row must not set the noise for all


@dataclass(frozen=True)
class Posterior:
    """What is known of each row's linear predictor: from all rows, and from the other rows alone (the cavity)."""

    mean: Array
    variance: Array
    cavity_mean: Array
    cavity_variance: Array

    def with_variance(self, variance: Array) -> "Posterior":
        """After the variance components have moved. The cavities widen or narrow in proportion."""
        return Posterior(self.mean, variance, self.cavity_mean, self.cavity_variance * (variance / self.variance))

    def take(self, rows: slice | Ints) -> "Posterior":
        return Posterior(self.mean[rows], self.variance[rows], self.cavity_mean[rows], self.cavity_variance[rows])


class Linearised(NamedTuple):
    """A row's log likelihood as a parabola about `centre`. Its working response is `centre + score / weight`."""

    centre: Array
    score: Array
    weight: Array


@dataclass(frozen=True)
class QuasiLikelihood:
    """The mean and variance of a response, given its linear predictor.

    Of the nugget, a normal effect with the variance `hidden` lies on the link scale, so it moves the mean too.
    """

    family: Family
    noise: Noise
    hidden: float = 0.0

    def score(self, y: Array, weights: Array, centre: Array, variance: Array) -> tuple[Array, Array]:
        """The score and the information, averaged over a normal linear predictor."""
        mean, slope, own, nugget = self._moments(_nodes(centre, variance), weights)
        factor = slope / (own + nugget)
        return _average((y - mean) * factor), _average(slope * factor)

    def linearise(self, y: Array, weights: Array, posterior: Posterior, steps: int) -> Linearised:
        """Each row first settles, by Newton steps, between its own response and what the other rows say."""
        parabola = Linearised(posterior.mean, *self.score(y, weights, posterior.mean, posterior.variance))
        for _ in range(steps):
            parabola = self._step(y, weights, posterior, parabola)
        return parabola

    def linearise_fully(self, y: Array, weights: Array, posterior: Posterior) -> Linearised:
        """Likewise, but each row takes as many steps as it needs. A count in the thousands may need dozens."""
        parabola = self.linearise(y, weights, posterior, 1)
        moving = np.flatnonzero(np.abs(parabola.centre - posterior.mean) > _SHORT_STEP)
        for _ in range(_MAX_STEPS):
            if not len(moving):
                break
            before = Linearised(*(values[moving] for values in parabola))
            after = self._step(y[moving], weights[moving], posterior.take(moving), before)
            for values, new in zip(parabola, after, strict=True):
                values[moving] = new
            moving = moving[np.abs(after.centre - before.centre) > _SHORT_STEP]
        return parabola

    def _step(self, y: Array, weights: Array, posterior: Posterior, parabola: Linearised) -> Linearised:
        centre, score, weight = parabola
        precision = 1 / posterior.cavity_variance
        curvature = weight
        if self.family.link_name == "log":  # far above the mean, the score is steeper than its expectation
            bend = self.family.steepening
            curvature = weight + np.maximum(score, 0) * (bend + (1 - bend) * self.noise.nugget * weight)
        move = (score + precision * (posterior.cavity_mean - centre)) / (precision + curvature)
        centre = centre + np.clip(move, -LONGEST_STEP, LONGEST_STEP)
        return Linearised(centre, *self.score(y, weights, centre, 1 / (precision + weight)))

    def balance(self, y: Array, weights: Array, posterior: Posterior) -> Array:
        """(2, 2) sums: the observed and the expected squared error, weighted for the dispersion and for the nugget.

        Each row is judged by what the other rows predict. Its own fit would not do: zeros pull their mean down, their
        variance shrinks with it, and the estimate runs away.
        """
        means, _, own, nugget = self._moments(_nodes(posterior.cavity_mean, posterior.cavity_variance), weights)
        mean = _average(means)
        parts = (_average(own), _average(nugget))
        total = parts[0] + parts[1] + _average((means - mean) ** 2)
        error = np.minimum((y - mean) ** 2 / total, _WORST_ERROR)
        return np.array([[(part / total * error).sum(), (part / total).sum()] for part in parts]) + 1e-30

    def _moments(self, eta: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
        """The mean, its slope, and the variances that the dispersion and the nugget give."""
        link = self.family.link
        if link.name == "log":
            mean = slope = link.inverse(eta + self.hidden / 2)
            nugget = self.noise.nugget * slope**2
        elif not self.hidden:
            mean = link.inverse(eta)
            slope = link.slope(eta)
            nugget = self.noise.nugget * slope**2
        else:
            nodes = np.add.outer(np.sqrt(self.hidden) * _HIDDEN_NODES, eta)
            means = link.inverse(nodes)
            mean = np.einsum("k,k...->...", _HIDDEN_WEIGHTS, means)
            slope = np.einsum("k,k...->...", _HIDDEN_WEIGHTS, link.slope(nodes))
            spread = np.einsum("k,k...->...", _HIDDEN_WEIGHTS, (means - mean) ** 2)
            # Among a row's trials, the hidden effect adds to the covariances and not to the variances.
            shared = np.maximum(1 - 1 / weights, 0) if self.family.is_proportion else 1.0
            nugget = spread * shared + (self.noise.nugget - self.hidden) * slope**2
        return mean, slope, self.noise.dispersion * self.family.variance(mean) / weights, nugget


def _nodes(centre: Array, variance: Array) -> Array:
    """Three Gauss-Hermite nodes: exact up to the fifth power."""
    reach = np.sqrt(3 * np.minimum(variance, _MAX_VARIANCE))
    return np.array([centre - reach, centre, centre + reach])


def _average(values: Array) -> Array:
    return (values[0] + 4 * values[1] + values[2]) / 6
