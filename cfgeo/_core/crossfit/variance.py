"""How much of the field's variance the data leave unexplained, site by site.

A knot that has gathered the weight S leaves the share u = (1 + s)^-3/4 of its prior variance, where s is that
variance times S. Finer scales are noise to coarser ones, so the weights are damped from fine to coarse. A scale that
is well seen also pins down the sum of the coarser ones, hence, from coarse to fine,

    V <- variance * u + u^2 * V.

The exponents were fitted to exact kriging variances, and a test holds the result to those.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.crossfit import algebra
from cfgeo._core.crossfit.kernels import Floats
from cfgeo._core.crossfit.lanes import LANES, Lanes
from cfgeo._core.crossfit.levels import EVERY_LANE, LEAVE_OUT, Levels, Move, Piece
from cfgeo._core.families import Array


def error_variance(levels: Levels, variance: Array, noise: Floats, work: Lanes, out_of_fold: bool = False) -> Array:
    """The error variance of the field at each row, or of its prediction from the other folds.

    Afterwards the first lane of each octave's knots holds u for the fit on all rows.
    """
    weight, mask = np.reciprocal(noise), LEAVE_OUT if out_of_fold else EVERY_LANE
    total, carried = np.zeros(levels.count, np.float32), np.ones(levels.count, np.float32)
    octaves = list(zip(levels.ladder.octaves, levels.ladder.by_octave(variance).tolist(), strict=True))

    def add(index: int, amount: float, piece: Piece) -> None:
        rows = piece.rows
        algebra.unexplained(piece.knots[index], amount / levels.ladder.mean_square)
        piece.transfer(work, blend=Move([index]), squared=True)
        share = (own_fold(work[rows], levels.fold[rows]) if out_of_fold else work[rows, 0]) - 1
        weight[rows] *= work[rows, LANES - 1] - 1
        total[rows] += amount * share * carried[rows]
        carried[rows] *= share * share
        work[rows].fill(1)

    levels.fill(1, work)
    for index, amount in reversed(octaves):
        if not amount:
            break
        levels.transfer(work, gather=Move([index], weight, mask), squared=True)
        levels.each(partial(add, index, amount))
    return np.maximum(total, 1e-9 * variance.sum(), dtype=np.float64)


def own_fold(values: Lanes, fold: NDArray[np.uint8]) -> Floats:
    """Each row's value in the lane that leaves its fold out."""
    return values.ravel()[np.arange(1, len(fold) * LANES, LANES) + fold]
