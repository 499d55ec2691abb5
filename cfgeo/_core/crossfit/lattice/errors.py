"""How much of the field's variance the data leave unexplained, site by site.

A knot that has gathered the weight S leaves the share u = (1 + s)^-3/4 of its prior variance, where s is that
variance times S. Finer scales are noise to coarser ones, so the weights are damped from fine to coarse, by
(1 + 0.35 s)^-3. A scale that is well seen also pins down the sum of the coarser ones, hence, from coarse to fine,

    V <- variance * u + u^2 * V.

For a lone knot u would be 1 / (1 + s), but neighbouring knots share their data. The exponents allow for that, and a
test holds the result to exact kriging variances.

However precise the rows at one spot, they pin down only one sum of the sixteen knots around it. That is enough for the
spot itself, but not for any other. So for the error out of fold, and for the knots that predict at new sites, a spot's
noise is at least 0.3 of each level's variance. `readings` then restores the small error at the sites themselves.
"""

from functools import partial

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.crossfit.lattice.levels import Levels, LevelWeight, Move, Piece
from cfgeo._core.crossfit.protocol import Errors
from cfgeo._core.crossfit.rows import EVERY_LANE, LEAVE_OUT, own_fold
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes, load, splat, sqrt, store
from cfgeo._core.jit import inline, kernel

DAMPING = 0.35
_CROWDING = 0.3  # of a level's variance, as a spot's least noise; `benchmarks/accuracy.py precise` checks it
_SPOTS = 4  # along a side of the finest cell: rows that are closer tell the lattices next to nothing more
_LEAST_SHARE = 1e-12  # of a spot's weight: a row with less, as where a slope's covariate is 0, does not matter


def add_field_errors(
    levels: Levels, variance: Array, errors: Errors, work: Lanes, multiplier: LevelWeight = lambda level: None
) -> None:
    """Add the errors of levels that have that `variance`, times the square of any `multiplier`.

    Afterwards the first lane of each octave's knots holds u for the fit on all rows.
    """
    mask = LEAVE_OUT if errors.out_of_fold else EVERY_LANE
    octaves = list(zip(levels.ladder.octaves, levels.ladder.by_octave(variance).tolist(), strict=True))

    def add(index: int, amount: float, square: Floats | None, piece: Piece) -> None:
        rows = piece.rows
        _unexplained(piece.knots[index], amount / levels.ladder.mean_square)
        piece.transfer(work, blend=Move([index]), squared=True)
        blended: Floats = own_fold(work[rows], levels.rows.fold[rows]) if errors.out_of_fold else work[rows, 0]
        share = blended - 1
        present = True if levels.depth is None else levels.present(index, rows)
        prior = amount if square is None else amount * square[rows]
        errors.total[rows] += prior * share * errors.carried[rows]  # the share of an absent row is 0
        np.multiply(errors.weight[rows], work[rows, LANES - 1] - 1, out=errors.weight[rows], where=present)
        np.multiply(errors.carried[rows], share * share, out=errors.carried[rows], where=present)
        work[rows].fill(1)

    def limit(index: int, amount: float, square: Floats | None, crowd: Floats, piece: Piece) -> None:
        """The corner is rounded, but so sharply that noisy rows keep their weight."""
        rows = piece.rows
        weight = errors.weight[rows]
        of_spot = crowd[rows] * (weight if square is None else weight * square[rows])
        excess = np.float32(_CROWDING * amount) * of_spot
        present = True if levels.depth is None else levels.present(index, rows)
        np.divide(weight, np.sqrt(1 + excess * excess), out=weight, where=present)

    crowd = _crowds(levels.flat, 1 / levels.ladder.spacing[-1], errors.weight) if errors.out_of_fold else None
    levels.rows.fill(1, work)
    for index, amount in reversed(octaves):
        if not amount:
            break
        own = multiplier(index)
        square = None if own is None else np.square(own)
        if crowd is not None:
            levels.each(partial(limit, index, amount, square, crowd))
        weight = errors.weight if square is None else errors.weight * square
        levels.transfer(work, gather=Move([index], weight, mask), squared=True)
        levels.each(partial(add, index, amount, square))


@kernel
def _crowds(xy: Array, density: float, weight: Floats) -> Floats:
    """The weight of each row's spot, over its own. `xy` is flat, and the rows of a finest cell follow each other."""
    out = np.empty_like(weight)
    totals = np.empty(_SPOTS * _SPOTS)
    start = 0
    while start < len(weight):
        cell = _cell_and_spot(xy, density, start)[0]
        totals[:] = 0
        stop = start
        while stop < len(weight) and _cell_and_spot(xy, density, stop)[0] == cell:
            totals[_cell_and_spot(xy, density, stop)[1]] += weight[stop]
            stop += 1
        for i in range(start, stop):
            total = totals[_cell_and_spot(xy, density, i)[1]]
            out[i] = total / max(weight[i], _LEAST_SHARE * total) if total > 0 else 1.0
        start = stop
    return out


@inline
def _cell_and_spot(xy: Array, density: float, row: int) -> tuple[int, int]:
    east = int(xy[2 * row] * density * _SPOTS)
    north = int(xy[2 * row + 1] * density * _SPOTS)
    return north // _SPOTS * ROW + east // _SPOTS, north % _SPOTS * _SPOTS + east % _SPOTS


@kernel
def _unexplained(knots: Lanes, variance: float) -> None:
    """From a knot's total weight to u, but to the damping in the last lane."""
    for c in range(len(knots)):
        damping = np.float32(1) / (np.float32(1) + np.float32(DAMPING * variance) * knots[c, LANES - 1])
        root = sqrt(splat(1.0) + splat(variance) * load(knots, c))
        store(knots, c, splat(1.0) / (root * sqrt(root)))
        knots[c, LANES - 1] = damping * damping * damping
