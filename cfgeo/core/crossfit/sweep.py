"""The coarse-to-fine sweep of local means, as an approximate inverse of the covariance.

Scale by scale, the sweep takes shrunken local means of what is left, blends them and subtracts them. What remains
is close to white noise, so with T the sweep and W the weights, T' W T is close to the inverse of the covariance.
The solver repeats it until the scales agree with each other; only the number of repeats depends on this module.
"""

import numpy as np

from cfgeo.core.crossfit import algebra, lanes
from cfgeo.core.crossfit.kernels import Floats
from cfgeo.core.crossfit.lanes import Lanes
from cfgeo.core.crossfit.levels import STAY, Levels, Move, Piece
from cfgeo.core.families import Array

# A scale is whitened best by local means an octave finer than itself, which have a quarter of its rows.
_HANDED_DOWN = 0.9
_ROWS_RATIO = 4.0
_WEAK = 2.0  # below this signal-to-noise ratio a scale needs no whitening


class Sweep:
    """The sweep for levels with the given `variance` and rows with the given `noise` variance."""

    def __init__(self, levels: Levels, variance: Array, noise: Floats, mask: Lanes, work: Lanes) -> None:
        self.levels, self.mask = levels, mask
        octave = levels.ladder.by_octave(variance)
        self.weight = 1 / (noise + np.float32(octave[-1] / 2))
        share = np.append(octave[0], _HANDED_DOWN * octave[:-1] + (1 - _HANDED_DOWN) * octave[1:])
        self.stages: list[tuple[int, Floats, Lanes]] = []
        # Finer scales are noise to coarser ones, so the weights are worked out from fine to coarse.
        weight = self.weight
        levels.each(lambda piece: work[piece.rows].fill(1))
        for index, amount in reversed(list(zip(levels.ladder.octaves, share, strict=True))):
            knot_variance = _ROWS_RATIO * float(levels.ladder.knot_variance(amount))
            if knot_variance * levels.levels[index].crowding * weight.mean() > _WEAK:
                weight = self._prepend(index, knot_variance, weight, work)

    def _prepend(self, index: int, knot_variance: float, weight: Floats, ones: Lanes) -> Floats:
        """Put a level at the front of the sweep, and return the weights for coarser ones."""
        levels, damped = self.levels, np.empty_like(weight)
        gain = lanes.empty(levels.levels[index].size)
        levels.transfer(ones, gather=Move([index], weight, self.mask))

        def damp(piece: Piece) -> None:
            algebra.shrinkage(levels.knots[piece.slots[index]], knot_variance, gain[piece.within[index]])
            piece.transfer(ones, blend=Move([index]))
            np.divide(weight[piece.rows], ones[piece.rows, 0], out=damped[piece.rows])
            ones[piece.rows].fill(1)

        levels.each(damp)
        self.stages.insert(0, (index, weight, gain))
        return damped

    def apply(self, values: Lanes) -> None:
        """Replace `values` with T' W T `values`."""
        down = [(Move([index], weight, self.mask), Move([index]), gain) for index, weight, gain in self.stages]
        blend, gain = STAY, None
        for gather, next_blend, next_gain in down:
            self._stage(values, blend, gain, gather)
            blend, gain = next_blend, next_gain
        turning = True
        for next_blend, gather, next_gain in reversed(down):
            self._stage(values, blend, gain, gather, turning)
            blend, gain, turning = next_blend, next_gain, False
        self._stage(values, blend, gain, STAY, turning)

    def _stage(self, values: Lanes, blend: Move, gain: Lanes | None, gather: Move, turning: bool = False) -> None:
        """Subtract one level's local means and gather the next, applying W in between where the sweep turns."""
        levels = self.levels

        def work(piece: Piece) -> None:
            if gain is not None:
                index = blend.levels[0]
                algebra.multiply(levels.knots[piece.slots[index]], gain[piece.within[index]])
            if turning:
                piece.transfer(values, blend)
                algebra.weigh_rows(*piece.span, values, self.weight, self.mask, levels.fold)
            piece.transfer(values, STAY if turning else blend, gather)

        levels.each(work, gather.levels)
