"""The coarse-to-fine sweep of local means: the field's stage of the preconditioner.

Scale by scale, the sweep takes shrunken local means of what is left, blends them and subtracts them. A knot with the
weight S and the signal-to-noise ratio s takes the share 1 - (1 + s)^-1/2 of its mean, which leaves only noise.
"""

from functools import partial
from itertools import groupby

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.lattice.pieces import LevelWeight, Move, Piece
from cfgeo._core.crossfit.lattice.proxies import POINTS
from cfgeo._core.crossfit.lattice.stages import Stage, Stages, StandIn
from cfgeo._core.crossfit.simd import algebra, lanes
from cfgeo._core.crossfit.simd.lanes import Lanes

# A scale is whitened best by local means an octave finer than itself, which have a quarter of its rows.
_HANDED_DOWN = 0.9
_ROWS_RATIO = 4.0
_FEW_KNOTS = 100_000  # so few that a gain for each of their lanes takes no memory to speak of
WEAK = 2.0  # below this signal-to-noise ratio a scale needs no whitening
_LEAST_STRETCH = 32  # rows: enough that one heavy row does not make a place

Wanted = list[tuple[int, float]]
"""Levels, each with the variance that its knots are whitened for."""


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
        wanted = reversed(stage_variances(levels.ladder, variance))
        for (is_coarse, _), group in groupby(wanted, lambda one: (levels.is_coarse(one[0]), id(multiplier(one[0])))):
            prepend = self._prepend_coarse if is_coarse else self._prepend_fine
            own = list(group)
            weight = prepend(own, weight, multiplier(own[0][0]), work)
        if not crossed:
            self.weight_left = weight

    def _prepend_fine(self, wanted: Wanted, weight: Floats, slope: Floats | None, ones: Lanes) -> Floats:
        """Put levels at the front of the sweep, and return the weights for coarser ones."""
        levels = self.levels

        def damp(index: int, variance: float, gain: Floats, weight: Floats, damped: Floats, piece: Piece) -> None:
            algebra.shrinkage(piece.knots[index], variance, self.is_half, gain[piece.slots[index]])
            piece.transfer(ones, blend=Move([index]))
            algebra.divide_and_reset(*piece.ends, weight, ones, damped)

        for index, knot_variance in wanted:
            crowding = levels.levels[index].crowding
            if knot_variance * _strong_knot(weight, crowding) <= WEAK:
                continue
            gain = self._empty_gain(index)
            damped = np.empty_like(weight)
            sloped = weight if slope is None else weight * slope
            levels.transfer(ones, gather=Move([index], sloped if slope is None else sloped * slope, self.mask))
            levels.each(partial(damp, index, knot_variance, gain, weight, damped))
            self.stages.insert(0, Stage(index, gain, Move([index], sloped, self.mask), Move([index], slope)))
            weight = damped
        return weight

    def _prepend_coarse(self, wanted: Wanted, weight: Floats, slope: Floats | None, ones: Lanes) -> Floats:
        """Likewise, on the proxy points. A cell's rows are damped alike, which keeps every weight positive."""
        levels = self.levels
        assert levels.proxies is not None
        lengths = np.diff(levels.proxies.cell_rows)
        totals = np.add.reduceat(weight, levels.proxies.cell_rows[:-1])
        damping = np.ones(len(lengths), np.float32)
        stand_in = None
        for index, knot_variance in wanted:
            mean = np.einsum("i,i", totals, damping) / levels.rows.count
            if knot_variance * levels.levels[index].crowding * mean <= WEAK:
                continue
            stand_in = stand_in or self._stand_in(weight, slope, ones)
            weighted = Move([index], np.repeat(damping, POINTS))
            levels.gather_proxies(stand_in.mass, weighted)
            knots = levels.level_knots[index]
            np.maximum(knots, 0, out=knots)  # the interpolation can take a knot with next to no weight below 0
            gain = self._empty_gain(index)
            algebra.shrinkage(knots, knot_variance, self.is_half, gain)
            points = levels.level_knots[levels.proxy_index]
            points.fill(1)
            levels.whole.transfer_proxies(points, blend=Move([index]))
            damping = damping * POINTS / np.einsum("ij->i", points[:, 0].reshape(-1, POINTS))
            self.stages.insert(0, Stage(index, gain, weighted, Move([index]), stand_in))
        return weight if stand_in is None else weight * np.repeat(damping, lengths)

    def _stand_in(self, weight: Floats, slope: Floats | None, ones: Lanes) -> StandIn:
        levels = self.levels
        points = [levels.proxy_index]
        sloped = weight if slope is None else weight * slope
        squared = Move(points, sloped if slope is None else sloped * slope, self.mask)
        levels.each(lambda piece: piece.transfer(ones, gather=squared))
        gathered = levels.level_knots[levels.proxy_index]
        mass, sums, left = (lanes.empty(*gathered.shape) for _ in range(3))
        mass[:] = gathered
        return StandIn(Move(points, sloped, self.mask), Move(points, slope), mass, sums, left)

    def _empty_gain(self, index: int) -> Floats:
        """Folds need their own gains where a knot has many rows. On the finest lattices those are not worth it."""
        size = self.levels.levels[index].size
        by_lane = (self.mask != self.mask[:, :1]).any() and size < max(self.levels.rows.count // 4, _FEW_KNOTS)
        return lanes.empty(size, self.levels.rows.width) if by_lane else np.empty((size, 1), np.float32)


def _strong_knot(weight: Floats, crowding: float) -> float:
    """The weight in a cell of `crowding` rows, where the weight is: counts can have a hundred times their mean there.

    Rows that follow each other are neighbours, so it is the weighted mean over stretches of them.
    """
    length = int(min(max(crowding, _LEAST_STRETCH), len(weight)))
    sums = np.einsum("ij->i", weight[: len(weight) // length * length].reshape(-1, length)).astype(float)
    return float(crowding / length * np.einsum("i,i", sums, sums) / sums.sum())


def stage_variances(ladder: Ladder, variance: Array) -> Wanted:
    """Each octave's level, and the variance that its knots are whitened for."""
    octave = ladder.by_octave(variance)
    share = np.append(octave[0], _HANDED_DOWN * octave[:-1] + (1 - _HANDED_DOWN) * octave[1:])
    return [
        (index, _ROWS_RATIO * float(amount) / ladder.mean_square)
        for index, amount in zip(ladder.octaves, share, strict=True)
    ]
