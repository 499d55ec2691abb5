"""The coarse-to-fine sweep of local means: the field's stage of the preconditioner.

Scale by scale, the sweep takes shrunken local means of what is left, blends them and subtracts them. A knot with the
weight S and the signal-to-noise ratio s takes the share 1 - (1 + s)^-1/2 of its mean, which leaves only noise.
"""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.levels import STAY, Levels, LevelWeight, Move, Piece
from cfgeo._core.crossfit.simd import algebra, lanes
from cfgeo._core.crossfit.simd.lanes import Lanes

# A scale is whitened best by local means an octave finer than itself, which have a quarter of its rows.
_HANDED_DOWN = 0.9
_ROWS_RATIO = 4.0
_FEW_KNOTS = 100_000  # so few that a gain for each of their lanes takes no memory to speak of
WEAK = 2.0  # below this signal-to-noise ratio a scale needs no whitening


@dataclass(frozen=True)
class Stage:
    level: int
    gain: Floats  # from a knot's weighted sum to minus its shrunken mean
    weighted: Move
    plain: Move


class Stages:
    """Local means on some of the `levels`, from coarse to fine."""

    is_half = False

    def __init__(self, levels: Levels, stages: list[Stage], weight_left: Floats) -> None:
        self.levels = levels
        self.stages = stages
        self.weight_left = weight_left
        self.kept: dict[int, Floats] = {}  # by level: what its knots have taken out of the first lane

    @property
    def crowding(self) -> list[float]:
        """A level that covers only the towns can be more crowded than the one before, but must still follow it."""
        return list(accumulate((self.levels.levels[stage.level].crowding for stage in self.stages), min))

    def steps(self, first: int, stop: int) -> "Stages":
        return Stages(self.levels, self.stages[first:stop], self.weight_left)

    def down(self, values: Lanes, keep: bool = False) -> None:
        if keep and not self.kept:
            self.kept = {stage.level: np.zeros(len(stage.gain), np.float32) for stage in self.stages}
        run_stages(
            self.levels,
            values,
            [(stage, stage.weighted, stage.plain) for stage in self.stages],
            self.kept if keep else None,
        )

    def up(self, values: Lanes) -> None:
        run_stages(self.levels, values, [(stage, stage.plain, stage.weighted) for stage in reversed(self.stages)])


class Sweep(Stages):
    """The sweep for levels with the given `variance`, over rows with the given `weight`.

    Where a level has a `multiplier` the means are local regressions on it. A `crossed` term's are at half strength.
    """

    def __init__(
        self,
        levels: Levels,
        variance: Array,
        weight: Floats,
        mask: Lanes,
        work: Lanes,
        multiplier: LevelWeight,
        crossed: bool,
    ) -> None:
        super().__init__(levels, [], weight)
        self.is_half = crossed
        self.mask = mask
        # Finer scales are noise to coarser ones, so the weights are worked out from fine to coarse.
        levels.rows.fill(1, work)
        for index, knot_variance in reversed(stage_variances(levels.ladder, variance)):
            if knot_variance * levels.levels[index].crowding * weight.mean() > WEAK:
                weight = self._prepend(index, knot_variance, weight, multiplier(index), work)
        if not crossed:
            self.weight_left = weight

    def _prepend(self, index: int, knot_variance: float, weight: Floats, slope: Floats | None, ones: Lanes) -> Floats:
        """Put a level at the front of the sweep, and return the weights for coarser ones."""
        levels = self.levels
        damped = np.empty_like(weight)
        size = levels.levels[index].size
        # Folds need their own gains where a knot has many rows. On the finest lattices that is not worth the memory.
        by_lane = (self.mask != self.mask[:, :1]).any() and size < max(levels.rows.count // 2, _FEW_KNOTS)
        gain = lanes.empty(size) if by_lane else np.empty((size, 1), np.float32)
        sloped = weight if slope is None else weight * slope
        levels.transfer(ones, gather=Move([index], sloped if slope is None else sloped * slope, self.mask))

        def damp(piece: Piece) -> None:
            algebra.shrinkage(piece.knots[index], knot_variance, self.is_half, gain[piece.slots[index]])
            piece.transfer(ones, blend=Move([index]))
            np.divide(weight[piece.rows], ones[piece.rows, 0], out=damped[piece.rows])
            ones[piece.rows].fill(1)

        levels.each(damp)
        self.stages.insert(0, Stage(index, gain, Move([index], sloped, self.mask), Move([index], slope)))
        return damped


def stage_variances(ladder: Ladder, variance: Array) -> list[tuple[int, float]]:
    """Each octave's level, and the variance that its knots are whitened for."""
    octave = ladder.by_octave(variance)
    share = np.append(octave[0], _HANDED_DOWN * octave[:-1] + (1 - _HANDED_DOWN) * octave[1:])
    return [
        (index, _ROWS_RATIO * float(amount) / ladder.mean_square)
        for index, amount in zip(ladder.octaves, share, strict=True)
    ]


def run_stages(
    levels: Levels, values: Lanes, plan: list[tuple[Stage, Move, Move]], kept: dict[int, Floats] | None = None
) -> None:
    """Gather and blend back each stage of `plan`. A blend and the next gather share a visit to the rows."""

    def work(stage: Stage | None, blend: Move, gather: Move, piece: Piece) -> None:
        if stage is not None:
            knots = piece.knots[stage.level]
            slots = piece.slots[stage.level]
            algebra.multiply(knots, stage.gain[slots])
            if kept:
                kept[stage.level][slots] -= knots[:, 0]
        piece.transfer(values, blend, gather)

    stage: Stage | None = None
    blend = STAY
    for next_stage, gather, next_blend in [*plan, (None, STAY, STAY)]:
        levels.each(partial(work, stage, blend, gather), gather.levels)
        stage = next_stage
        blend = next_blend
