"""When the outer iterations may stop, if they start where a pilot ended. Each is then of very many rows."""

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.types import Problem

# One iteration is enough unless it moves further than this.
_NEAR = 0.7  # the fitted values, on the link scale: each row's own Newton step and the last solve do the rest
_SHORT_STEP = 0.35  # the log variances: Newton's method is all but exact so near

_LEAP = 2.0  # the most that a variance grows or falls in the last step: one that the data hardly tell can overshoot far
_SLIGHT = 0.02  # of all the variance: so small a part may fall freely, since the intervals hardly depend on it
_LIKE_NOISE = 0.02  # a part's `signal_share`

_MOSTLY = 0.7  # of the rows; a Poisson count is 0 that often at a mean of about a third

# A working response errs by about half the square of the row's move. This is the most for any row, in SDs of its noise.
# A million ordinary counts reach 4; counts in the thousands, where the pilot saw none, reach hundreds.
WORST_MISS = 8.0
MAX_WARM_UPS = 2


def is_mostly_zero(problem: Problem) -> bool:
    """Such responses say as little, row by row, as 0s and 1s. Both kinds are *sparse*, and take no short cuts."""
    return not problem.family.is_linear and np.count_nonzero(problem.y == 0) > _MOSTLY * len(problem.y)


def is_near(moved: float, noise: Floats) -> bool:
    """`moved` is the noise-weighted sum of squares from where the likelihood was linearised to the new fit."""
    return moved < _NEAR**2 * float(np.sum(1 / noise))


def beyond_short_step(ratio: Array, score: Score) -> float:
    """The part of the variances' move that one Newton step does not settle, in units of log likelihood."""
    excess = ratio - np.clip(ratio, np.exp(-_SHORT_STEP), np.exp(_SHORT_STEP))
    return float(excess @ score.information @ excess / 2)


def limits(of_pilot: Array, scored: Array, score: Score, is_binary: bool) -> tuple[Array, Array]:
    """For the last step, which no other will correct. 0s and 1s say next to nothing of a part that is like noise."""
    upper = np.where(is_binary & (score.signal_share < _LIKE_NOISE), of_pilot, _LEAP * scored)
    lower = np.where(scored > _SLIGHT * scored.sum(), scored / _LEAP, 0)
    return np.minimum(lower, upper), upper
