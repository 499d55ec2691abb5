"""The short cuts of outer iterations that start where a pilot ended. Each iteration is then of very many rows.

One is usually enough. But a pilot can mislead: it may have missed the hot spots, or the largest counts. So all the rows
check it, and the short cuts hold only while they bear it out.
"""

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.variances import Score, VarianceComponents
from cfgeo._core.types import Problem

# One iteration is enough unless it moves further than this.
_NEAR = 0.7  # the fitted values, on the link scale: each row's own Newton steps and the last solve do the rest
_SHORT_STEP = 0.35  # the log variances: Newton's method is all but exact so near
_SAME_EDF = 0.2  # the log of the terms' effective degrees of freedom...
_FEW_EDF = 100.0  # ...plus these, which are nothing to so many rows

_MISSED_EDF = 0.4  # if that log grows by more, the pilot has missed something
# A working response errs by about half the square of its row's move. This is the most for any row, in SDs of its noise.
# A million ordinary counts reach 4. Counts in the thousands, where the pilot saw none, reach hundreds.
_WORST_MISS = 8.0
_MAX_WARM_UPS = 2

# Where the data say little, a step overshoots.
_LEAP = 2.0  # the most that a variance falls in any step, or grows in the last
_SLIGHT = 0.02  # of all the variance: so small a part may fall freely, since the intervals hardly depend on it
_LIKE_NOISE = 0.02  # a part's `signal_share`
_MOSTLY = 0.7  # of the rows; a Poisson count is 0 that often at a mean of about a third


class ShortCuts:
    """For one run, which revises the `components`. If it `is_first` on these rows, the cavities are the pilot's."""

    def __init__(self, problem: Problem, components: VarianceComponents, is_first: bool) -> None:
        self.hold = True
        self._components = components
        self._of_pilot = components.values
        self._is_linear = problem.family.is_linear
        self._is_binary = problem.support == "binary"
        is_mostly_zero = np.count_nonzero(problem.y == 0) > _MOSTLY * len(problem.y)
        self._is_sparse = self._is_binary or (is_mostly_zero and not self._is_linear)
        self._must_warm_up = is_first and self._is_sparse
        self._warm_ups_left = _MAX_WARM_UPS
        self._is_warm = self._is_linear

    def needs_warm_up(self, worst_miss: float) -> bool:
        """Whether to fit again with the pilot's variances, before they are first revised.

        Between the pilot's patches, many rows share the error of their cavities. Sparse data take that for each
        row's own, which would inflate the variances.
        """
        if self._is_warm:
            return False
        is_off = worst_miss > _WORST_MISS
        if self._warm_ups_left and (is_off or self._must_warm_up):
            self._must_warm_up = False
            self._warm_ups_left -= 1
            return True
        self._is_warm = True
        self.hold = not is_off
        return False

    def check_step(self, change: float, scored: Array, score: Score) -> float:
        """Limit the variances' step from those that were `scored`. Returns what counts of its `change`."""
        components = self._components
        ratio = components.values / scored
        terms = slice(components.slices[-1].start)
        after, before = (one.expected[terms].sum() + _FEW_EDF for one in (score.moved(ratio), score))
        growth = np.log(after / before)
        self.hold = bool(growth < _MISSED_EDF)
        self._set(np.maximum(components.values, np.where(scored > _SLIGHT * scored.sum(), scored / _LEAP, 0)))
        if abs(growth) > _SAME_EDF:
            return np.inf
        if self._is_sparse:  # their working response changes with the variances
            return change
        excess = ratio - np.clip(ratio, np.exp(-_SHORT_STEP), np.exp(_SHORT_STEP))
        return min(change, float(excess @ score.information @ excess / 2))

    def is_near(self, moved: float, worst_miss: float, noise: Floats) -> bool:
        """`moved` is the noise-weighted sum of squares from where the likelihood was linearised to the new fit."""
        return self._is_linear or (worst_miss <= _WORST_MISS and moved < _NEAR**2 * float(np.sum(1 / noise)))

    def finish(self, scored: Array, score: Score) -> None:
        """Limit the last step, which no other will correct. 0s and 1s say next to nothing of a part like noise."""
        is_untold = self._is_binary & (score.signal_share < _LIKE_NOISE)
        self._set(np.minimum(self._components.values, np.where(is_untold, self._of_pilot, _LEAP * scored)))

    def _set(self, values: Array) -> None:
        self._components.take(dict(zip(self._components.names, values, strict=True)))
