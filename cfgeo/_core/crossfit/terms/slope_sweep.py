"""A varying slope's stage of the preconditioner: local regressions on the covariate, from coarse to fine.

At each level the covariate is centred on its own weighted local mean. The field's stage takes out the local means
themselves, and were both to take what they share, the solver would lose sight of it. That matters where the covariate
is smooth, and where a few rows have most of the weight.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.lattice.pieces import Move
from cfgeo._core.crossfit.lattice.stages import Stage, Stages
from cfgeo._core.crossfit.lattice.sweep import WEAK, stage_variances
from cfgeo._core.crossfit.protocol import Whitener
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes

# The field's finer stages take out the covariate's smooth part as well. So that part counts towards a knot's
# signal-to-noise ratio only up to this, as a district does in `groups`.
_MOST_SHARED = 3.0
_TINY = np.float32(1e-20)  # a weight that single precision can still divide by


class SlopeSweep(Stages):
    """Its basis is not the term's own. What is to be kept goes through the sweep that `plain` makes."""

    def __init__(
        self,
        levels: Levels,
        variance: Array,
        x: Floats,
        weight: Floats,
        mask: Lanes,
        work: Lanes,
        plain: Callable[[], Whitener],
    ) -> None:
        rows = levels.rows
        stages: list[Stage] = []
        self._full: list[Stage] = []  # the same at full strength
        rough = _sum_of_squares(_centred(levels, len(levels.levels) - 1, x, weight, work), weight)
        used = LANES if (mask != mask[:, :1]).any() else 1
        damped = weight
        for index, knot_variance in reversed(stage_variances(levels.ladder, variance)):
            if knot_variance * levels.levels[index].crowding * np.mean(damped * x * x) <= WEAK:
                continue
            centred = _centred(levels, index, x, weight, work)
            rows.fill(1, work)
            sloped = damped * centred
            levels.transfer(work, gather=Move([index], sloped * centred, mask))
            knots = levels.level_knots[index]
            smooth = max(1 - rough / _sum_of_squares(centred, weight), 0.0)
            half, full = _gains(knots[:, :used], knot_variance, smooth)
            stages.insert(0, Stage(index, half, Move([index], sloped, mask), Move([index], centred)))
            self._full.insert(0, replace(stages[0], gain=full))

            knots *= np.float32(knot_variance)
            levels.transfer(work, Move([index]))
            damped = damped / work[:, 0]
        super().__init__(levels, stages, weight)
        self._plain = cache(plain)

    def steps(self, first: int, stop: int) -> Stages:
        return Stages(self.levels, self._full[first:stop], self.weight_left)

    def down(self, values: Lanes, keep: bool = False) -> None:
        if keep:
            self._plain().down(values, keep)
        else:
            super().down(values)


def _centred(levels: Levels, index: int, x: Floats, weight: Floats, work: Lanes) -> Floats:
    """`x` less its weighted local mean on that level."""
    levels.rows.fill(1, work)
    work[:, 1] = x
    levels.transfer(work, gather=Move([index], weight))
    knots = levels.level_knots[index]
    knots[:, 1] /= np.maximum(knots[:, 0], _TINY)
    levels.rows.fill(0, work)
    levels.transfer(work, Move([index]))
    return x - work[:, 1]


def _sum_of_squares(x: Floats, weight: Floats) -> float:
    return float(np.einsum("i,i,i", weight, x, x, dtype=float) + _TINY)


def _gains(total: Floats, variance: float, smooth: float) -> tuple[Floats, Floats]:
    """At half and at full strength, for knots of that `total` weight, of which the share `smooth` is smooth."""
    total = np.maximum(total, _TINY)
    ratio = variance * total
    shared = smooth * ratio
    log_ratio = np.log1p((1 - smooth) * ratio + shared / (1 + shared / _MOST_SHARED))
    half, full = ((np.expm1(-power * log_ratio) / total).astype(np.float32) for power in (1 / 4, 1 / 2))
    return half, full
