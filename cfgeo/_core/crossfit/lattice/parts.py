"""What each level adds to the field at the rows, after the last solve: in the fit on all rows, and out of fold."""

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.lattice.pieces import Move, Piece
from cfgeo._core.crossfit.simd.algebra import Bytes
from cfgeo._core.crossfit.simd.lanes import CHUNK, Lanes, splat, store
from cfgeo._core.jit import kernel


class LevelParts:
    """The knots of the `levels` must hold the gathered solution. `work` is spoilt.

    `unseen` is the variance at each row that no knot keeps, in the solver's units; None if there is none so far.
    """

    def __init__(self, levels: Levels, work: Lanes, unseen: Floats | None) -> None:
        count = len(levels.levels)
        self._levels = levels
        self._work = work
        self.unseen = unseen
        self.total = np.zeros(levels.rows.count, np.float32)
        self.held_out = np.zeros((count, levels.rows.count), np.float32)
        self.mean, self.sd = np.zeros((2, count))
        levels.rows.fill(0, work)

    def add(self, index: int, variance: float, unit: float, kept: Floats | None, multiplier: Floats | None) -> None:
        """Turn a level's knots into its coefficients, which include what the sweep has `kept`, and blend them."""
        levels = self._levels
        rows = levels.rows
        factor = np.float32(unit * levels.ladder.knot_variance(np.asarray(variance)))
        moments = np.empty((rows.chunks, 2))

        def scale(piece: Piece) -> None:
            knots = piece.knots[index]
            knots *= factor
            if kept is not None:
                knots[:, 0] += np.float32(unit) * kept[piece.slots[index]]

        def blend(piece: Piece) -> None:
            piece.transfer(self._work, Move([index], multiplier))
            if len(private):
                assert self.unseen is not None
                own = self._work[piece.rows, -1]
                again = 1 if multiplier is None else multiplier[piece.rows]  # a variance takes it twice
                self.unseen[piece.rows] += np.float32(variance) * own * again
            _collect(*piece.ends, self._work, rows.fold, self.total, self.held_out[index], moments)

        levels.each(scale)
        # The fitted field keeps no private slot, so those give their variance, in a spare lane, and no value.
        if len(private := levels.levels[index].private):
            knots = levels.level_knots[index]
            knots[private, 0] = 0
            knots[:, -1] = 0
            knots[private, -1] = 1
            if self.unseen is None:
                self.unseen = np.zeros(rows.count, np.float32)
        levels.each(blend)
        self.mean[index], square = moments.sum(axis=0) / rows.count
        self.sd[index] = np.sqrt(max(square - self.mean[index] ** 2, 0))


@kernel
def _collect(start: int, stop: int, blended: Lanes, fold: Bytes, total: Floats, held_out: Floats, sums: Array) -> None:
    """Read each row's first lane and its fold's, and clear it. By chunk, `sums` gets the first's sum and squares."""
    for first in range(start, stop, CHUNK):
        plain = squares = 0.0
        for i in range(np.uint64(first), np.uint64(min(first + CHUNK, stop))):
            whole = blended[i, 0]
            total[i] += whole
            plain += whole
            squares += np.float64(whole) ** 2
            held_out[i] = blended[i, fold[i] + 1]
            store(blended, i, splat(0.0))
        sums[first // CHUNK, 0] = plain
        sums[first // CHUNK, 1] = squares
