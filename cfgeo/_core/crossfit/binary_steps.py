"""Longer steps for the variances behind a response of 0s and 1s.

A strong field all but decides each trial, so the data say little of the scale of the link: stretching it, and every
variance with it, changes next to nothing. The working model does not know that. It credits the overall variance with
too much information, and its steps creep. So that information is cut, and the cavities are stretched along.
"""

from dataclasses import replace

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.variances import Score, VarianceComponents
from cfgeo._core.crossfit.working import Posterior
from cfgeo._core.families import Family

# The share of the information that is kept is (noise / (noise + error variance))^power. The power is halved whenever
# the overall variance turns back, so the steps end as short, and as safe, as they were.
_FIRST_POWER = 3.0
_WEIGHT = 20.0  # of a move against the tolerance: even the longer steps fall short of the end


class BinarySteps:
    """Revises the `components` in place of their own `revise`."""

    def __init__(self, family: Family, components: VarianceComponents) -> None:
        even_odds = family.link.forward(np.full(1, 0.5))
        self._noise = 1 / float(family.working(np.zeros(1), even_odds)[1][0])  # the least that a trial has
        self._components = components
        self._power = _FIRST_POWER
        self._last_move = 0.0

    def revise(self, score: Score, posterior: Posterior, centre: Array) -> float:
        """Also stretches the cavities about `centre`. Returns the size of the move, in units of log likelihood."""
        share = (self._noise / (self._noise + float(posterior.variance.mean()))) ** self._power
        along = score.information.sum(axis=1)
        information = score.information - (1 - share) * np.outer(along, along) / along.sum()
        before = self._components.total
        change = self._components.revise(replace(score, information=information))
        move = float(np.log(self._components.total / before))
        if move * self._last_move < 0:
            self._power /= 2
        self._last_move = move
        stretch = np.exp((1 - share) * move / 2)
        posterior.cavity_mean[:] = centre + stretch * (posterior.cavity_mean - centre)
        posterior.cavity_variance[:] *= stretch**2
        return _WEIGHT * change / share
