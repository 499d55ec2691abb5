"""A varying slope's stage of the preconditioner: local regressions on the covariate, from coarse to fine.

At each level the covariate is centred on its own weighted local mean. The field's stage takes out the local means
themselves, and were both to take what they share, the solver would lose sight of it. That matters where the covariate
is smooth, and where a few rows have most of the weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.levels import Levels, Move
from cfgeo._core.crossfit.lattice.sweep import WEAK, Stage, run_stages, stage_variances
from cfgeo._core.crossfit.protocol import Whitener
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import Lanes


@dataclass(frozen=True)
class SlopeSweep:
    """Its basis is not the term's own. What is to be kept goes through the sweep that `plain` makes."""

    levels: Levels
    stages: list[Stage]
    weight_left: Floats
    plain: Callable[[], Whitener]

    @classmethod
    def of(
        cls,
        levels: Levels,
        variance: Array,
        x: Floats,
        weight: Floats,
        mask: Lanes,
        work: Lanes,
        plain: Callable[[], Whitener],
    ) -> "SlopeSweep":
        rows = levels.rows
        stages: list[Stage] = []
        damped = weight
        for index, knot_variance in reversed(stage_variances(levels.ladder, variance)):
            if knot_variance * levels.levels[index].crowding * np.mean(damped * x * x) <= WEAK:
                continue
            rows.fill(1, work)
            work[:, 1] = x
            levels.transfer(work, gather=Move([index], weight))
            knots = levels.level_knots[index]
            knots[:, 1] /= np.maximum(knots[:, 0], np.finfo(np.float32).tiny)
            rows.fill(0, work)
            levels.transfer(work, Move([index]))
            centred = x - work[:, 1]

            rows.fill(1, work)
            sloped = damped * centred
            levels.transfer(work, gather=Move([index], sloped * centred, mask))
            gain = np.empty((len(knots), knots.shape[1] if (mask != mask[:, :1]).any() else 1), np.float32)
            algebra.shrinkage(knots, knot_variance, True, gain)
            levels.transfer(work, Move([index]))
            stages.insert(0, Stage(index, gain, Move([index], sloped, mask), Move([index], centred)))
            damped = damped / work[:, 0]
        return cls(levels, stages, weight, cache(plain))

    def down(self, values: Lanes, keep: bool = False) -> None:
        if keep:
            return self.plain().down(values, keep)
        return run_stages(self.levels, values, [(stage, stage.weighted, stage.plain) for stage in self.stages])

    def up(self, values: Lanes) -> None:
        run_stages(self.levels, values, [(stage, stage.plain, stage.weighted) for stage in reversed(self.stages)])
