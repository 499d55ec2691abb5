"""The coarse-to-fine sweep of local means, as an approximate inverse of the covariance.

Scale by scale, the sweep takes shrunken local means of what is left, blends them and subtracts them. What remains
is close to white noise, so with T the sweep and W the weights, T' W T is close to the inverse of the covariance.
The solver repeats it until the scales agree with each other; only the number of repeats depends on this module.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cfgeo._core.crossfit import algebra, lanes
from cfgeo._core.crossfit.kernels import Floats
from cfgeo._core.crossfit.lanes import Lanes
from cfgeo._core.crossfit.levels import STAY, Levels, Move, Piece
from cfgeo._core.families import Array

# A scale is whitened best by local means an octave finer than itself, which have a quarter of its rows.
_HANDED_DOWN = 0.9
_ROWS_RATIO = 4.0
_FEW_KNOTS = 100_000
_WEAK = 2.0  # below this signal-to-noise ratio a scale needs no whitening


@dataclass(frozen=True)
class _Stage:
    level: int
    gain: Floats  # from a knot's weighted sum to minus its shrunken mean
    weighted: Move
    plain: Move


class Sweep:
    """The sweep for levels with the given `variance` and rows with the given `noise` variance."""

    def __init__(self, levels: Levels, variance: Array, noise: Floats, mask: Lanes, work: Lanes) -> None:
        self.levels, self.mask = levels, mask
        octave = levels.ladder.by_octave(variance)
        self.weight = 1 / (noise + np.float32(octave[-1] / 2))
        share = np.append(octave[0], _HANDED_DOWN * octave[:-1] + (1 - _HANDED_DOWN) * octave[1:])
        self.stages: list[_Stage] = []
        # Finer scales are noise to coarser ones, so the weights are worked out from fine to coarse.
        weight = self.weight
        levels.fill(1, work)
        for index, amount in reversed(list(zip(levels.ladder.octaves, share, strict=True))):
            knot_variance = _ROWS_RATIO * float(amount) / levels.ladder.mean_square
            if knot_variance * levels.levels[index].crowding * weight.mean() > _WEAK:
                weight = self._prepend(index, knot_variance, weight, work)

    def _prepend(self, index: int, knot_variance: float, weight: Floats, ones: Lanes) -> Floats:
        """Put a level at the front of the sweep, and return the weights for coarser ones."""
        levels, damped = self.levels, np.empty_like(weight)
        size = levels.levels[index].size
        # Folds need their own gains where a knot has many rows. On the finest lattices that is not worth the memory.
        by_lane = (self.mask != self.mask[:, :1]).any() and size < max(levels.count // 2, _FEW_KNOTS)
        gain = lanes.empty(size) if by_lane else np.empty((size, 1), np.float32)
        levels.transfer(ones, gather=Move([index], weight, self.mask))

        def damp(piece: Piece) -> None:
            algebra.shrinkage(piece.knots[index], knot_variance, gain[piece.slots[index]])
            piece.transfer(ones, blend=Move([index]))
            np.divide(weight[piece.rows], ones[piece.rows, 0], out=damped[piece.rows])
            ones[piece.rows].fill(1)

        levels.each(damp)
        self.stages.insert(0, _Stage(index, gain, Move([index], weight, self.mask), Move([index])))
        return damped

    def apply(self, values: Lanes) -> None:
        """Replace `values` with T' W T `values`."""
        down = [(stage, stage.weighted, stage.plain) for stage in self.stages]
        up = [(stage, stage.plain, stage.weighted) for stage in reversed(self.stages)]
        self._run(values, down + up, turn=len(down))

    def subtract(self, values: Lanes, times: int, taken: dict[int, Floats] | None = None) -> None:
        """Apply T to `values` several times. `taken` adds up what each level's knots subtract in the first lane."""
        self._run(values, [(stage, stage.weighted, stage.plain) for stage in self.stages] * times, taken=taken)

    def _run(
        self,
        values: Lanes,
        plan: list[tuple[_Stage, Move, Move]],
        turn: int | None = None,
        taken: dict[int, Floats] | None = None,
    ) -> None:
        """Gather and blend back each stage of `plan`, applying W before the one numbered `turn`.

        One stage's blend and the next one's gather share a visit to the rows.
        """
        levels = self.levels

        def work(stage: _Stage | None, blend: Move, gather: Move, turning: bool, piece: Piece) -> None:
            if stage is not None:
                knots, slots = piece.knots[stage.level], piece.slots[stage.level]
                algebra.multiply(knots, stage.gain[slots])
                if taken is not None:
                    taken[stage.level][slots] -= knots[:, 0]
            if turning:
                piece.transfer(values, blend)
                algebra.weigh_rows(*piece.span, values, self.weight, self.mask, levels.fold)
            piece.transfer(values, STAY if turning else blend, gather)

        stage, blend = None, STAY
        for count, (next_stage, gather, next_blend) in enumerate([*plan, (None, STAY, STAY)]):
            levels.each(partial(work, stage, blend, gather, count == turn), gather.levels)
            stage, blend = next_stage, next_blend
