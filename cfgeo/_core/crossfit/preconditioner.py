"""An approximate inverse of the covariance, from each term's own stage.

Each stage takes out what it can explain. What remains is close to white noise, so with T the product of the stages and
W the weights, T' W T is close to the inverse of K + N.

A stage also takes a little of a crossed term's signal, and spreads it where that term's stage cannot get it back. So a
crossed term is whitened by halves, before the other terms and after them. That keeps the condition number in the tens,
where one pass leaves it in the thousands.

A mean of many rows takes least of what is not its own. So where every stage is made of steps, the terms take turns,
from the means of the most rows to those of the fewest. That saves a third of the solver's steps, and often far more.

Terms in time whiten only the departures from each knot's mean over time, so they and the others leave each other be.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from cfgeo._core.arrays import Floats
from cfgeo._core.crossfit.protocol import Graded, Term, Whitener
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import Lanes
from cfgeo._core.crossfit.temporal.term import is_series
from cfgeo._core.crossfit.temporal.whitening import Noise


class Preconditioner:
    """For the terms at their current variances, and rows with the given `noise` variance."""

    def __init__(self, rows: Rows, terms: Sequence[Term], noise: Floats, mask: Lanes, work: Lanes) -> None:
        self._rows = rows
        self._mask = mask
        self._weight: Floats = np.reciprocal(noise + np.asarray(sum(term.roughness for term in terms), np.float32))
        in_time: list[Whitener] = []
        passing = Noise(self._weight)
        for changing in reversed([term for term in terms if is_series(term)]):
            in_time.insert(0, filters := changing.whitener(passing.weight, mask, work, passing.shortening))
            passing = filters.left
        terms = [term for term in terms if not is_series(term)]
        whiteners: list[Whitener] = []
        weight = self._weight
        for term in reversed(terms):  # a local term is noise to a broader one
            whiteners.insert(0, term.whitener(weight, mask, work))
            weight = whiteners[0].weight_left
        crossed = [whitener for term, whitener in zip(terms, whiteners, strict=True) if term.crossed]
        nested = [whitener for term, whitener in zip(terms, whiteners, strict=True) if not term.crossed]
        self._whole = self._stages = [*crossed, *in_time, *nested, *reversed(crossed)]
        graded = [whitener for whitener in (*nested, *crossed) if isinstance(whitener, Graded)]
        if crossed and len(graded) == len(whiteners) and not in_time:
            halves = [whitener for whitener in graded if whitener.is_half]
            self._stages = [*_by_turns(graded), *reversed(halves)]

    def apply(self, values: Lanes) -> None:
        """Replace `values` with T' W T `values`."""
        for stage in self._stages:
            stage.down(values)
        self._rows.each(lambda span: algebra.weigh_rows(*span.ends, values, self._weight, self._mask, self._rows.fold))
        for stage in reversed(self._stages):
            stage.up(values)

    def absorb(self, residual: Lanes, times: int = 2, keep: bool = False) -> None:
        """Hand what is smooth in the solver's last `residual` to the terms, each by its own stage.

        Such a residual costs the solver's objective little, so it is left when the solver stops, but it would show
        in the fitted values. With `keep`, the terms add their shares to their coefficients.
        """
        for _ in range(times):
            for stage in self._whole if keep else self._stages:
                stage.down(residual, keep)


def _by_turns(whiteners: Sequence[Graded]) -> list[Whitener]:
    """The steps of them all, the most crowded first. Those of one term that follow each other stay together."""
    steps = sorted(
        (-crowding, term, step)
        for term, whitener in enumerate(whiteners)
        for step, crowding in enumerate(whitener.crowding)
    )
    runs = [(term, [step for *_, step in run]) for term, run in groupby(steps, lambda step: step[1])]
    return [whiteners[term].steps(run[0], run[-1] + 1) for term, run in runs]
