"""When the outer iterations may stop, if they start where a pilot ended. Each is then of very many rows."""

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.variances import Score

# One iteration is enough unless it moves further than this.
_NEAR = 0.7  # the fitted values, on the link scale: each row's own Newton step and the last solve do the rest
_SHORT_STEP = 0.35  # the log variances: Newton's method is all but exact so near

_LEAP = 2.0  # the most that a variance grows in the last step: one that the data hardly tell can overshoot far
_LIKE_NOISE = 0.02  # a part's `signal_share`


def is_near(moved: float, noise: Floats) -> bool:
    """`moved` is the noise-weighted sum of squares from where the likelihood was linearised to the new fit."""
    return moved < _NEAR**2 * float(np.sum(1 / noise))


def beyond_short_step(ratio: Array, score: Score) -> float:
    """The part of the variances' move that one Newton step does not settle, in units of log likelihood."""
    excess = ratio - np.clip(ratio, np.exp(-_SHORT_STEP), np.exp(_SHORT_STEP))
    return float(excess @ score.information @ excess / 2)


def upper_limits(of_pilot: Array, scored: Array, score: Score, is_binary: bool) -> Array:
    """For the last step, which no other will correct. 0s and 1s say next to nothing of a part that is like noise."""
    return np.where(is_binary & (score.signal_share < _LIKE_NOISE), of_pilot, _LEAP * scored)
