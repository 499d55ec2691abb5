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
from cfgeo._core.crossfit.lattice.countryside import Depths
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.lattice.pieces import LevelWeight, Move, Piece
from cfgeo._core.crossfit.protocol import Errors
from cfgeo._core.crossfit.rows import EVERY_LANE, LEAVE_OUT
from cfgeo._core.crossfit.simd.algebra import Bytes
from cfgeo._core.crossfit.simd.lanes import Lanes, load, splat, sqrt, store
from cfgeo._core.jit import inline, kernel

DAMPING = 0.35
_CROWDING = 0.3  # of a level's variance, as a spot's least noise; `benchmarks/accuracy.py precise` checks it
_SPOTS = 4  # along a side of the finest cell: rows that are closer tell the lattices next to nothing more
_LEAST_SHARE = 1e-12  # of a spot's weight: a row with less, as where a slope's covariate is 0, does not matter
_NEGLIGIBLE = 0.02  # of a row's error variance: the recursion itself is rougher
_EVERY_LEVEL = np.empty(0, np.uint16)  # in place of the rows' depths


def add_field_errors(
    levels: Levels, variance: Array, errors: Errors, work: Lanes, multiplier: LevelWeight = lambda level: None
) -> None:
    """Add the errors of levels that have that `variance`, times the square of any `multiplier`.

    Afterwards the first lane of each octave's knots holds u for the fit on all rows.
    """
    mask = LEAVE_OUT if errors.out_of_fold else EVERY_LANE
    amounts = levels.ladder.by_octave(variance)
    depth = _EVERY_LEVEL if levels.depth is None else levels.depth
    crowd = _crowds(levels.flat, 1 / levels.ladder.spacing[-1], errors.weight) if errors.out_of_fold else None
    gathered = np.empty_like(errors.weight)
    lane = levels.rows.fold + np.uint8(1) if errors.out_of_fold else np.zeros_like(levels.rows.fold)

    def gather(index: int, amount: float, square: Floats, piece: Piece) -> None:
        if crowd is not None:
            _limit(*piece.ends, index, depth, _CROWDING * amount, square, crowd, errors.weight)
        np.multiply(errors.weight[piece.rows], square[piece.rows], out=gathered[piece.rows])
        piece.transfer(work, gather=Move([index], gathered, mask), squared=True)

    def add(index: int, amount: float, square: Floats, piece: Piece) -> float:
        _unexplained(piece.knots[index], amount / levels.ladder.mean_square)
        piece.transfer(work, blend=Move([index]), squared=True)
        return _add(*piece.ends, index, depth, amount, square, lane, work, errors.total, errors.weight, errors.carried)

    levels.rows.fill(1, work)
    for octave, index in reversed(list(enumerate(levels.ladder.octaves))):
        if not amounts[octave]:
            break
        own = multiplier(index)
        arguments = (index, float(amounts[octave]), levels.rows.ones if own is None else np.square(own))
        levels.each(partial(gather, *arguments), [index])
        most_carried = max(levels.each(partial(add, *arguments)))
        if errors.total_only and most_carried * amounts[:octave].sum() < _NEGLIGIBLE:
            break


@kernel
def _limit(
    start: int, stop: int, level: int, depth: Depths, least_noise: float, square: Floats, crowd: Floats, weight: Floats
) -> None:
    """The corner is rounded, but so sharply that noisy rows keep their weight."""
    for i in range(np.uint64(start), np.uint64(stop)):
        excess = np.float32(least_noise) * crowd[i] * weight[i] * square[i]
        if not len(depth) or depth[i] > level:
            weight[i] /= np.sqrt(np.float32(1) + excess * excess)


@kernel
def _add(
    start: int,
    stop: int,
    level: int,
    depth: Depths,
    variance: float,
    square: Floats,
    lane: Bytes,
    blended: Lanes,
    total: Floats,
    weight: Floats,
    carried: Floats,
) -> float:
    """One step of the recursion. `blended` holds 1 + u, or 1 + the damping in its last lane, and is reset to 1.

    Returns the most that a unit of variance on a coarser level can add, relative to a row's total so far.
    """
    one = np.float32(1)
    most = np.float32(0)
    for i in range(np.uint64(start), np.uint64(stop)):
        if not len(depth) or depth[i] > level:
            share = blended[i, lane[i]] - one
            total[i] += np.float32(variance) * square[i] * share * carried[i]
            weight[i] *= blended[i, -1] - one
            carried[i] *= share * share
            store(blended, i, splat(1.0))
        most = max(most, carried[i] * max(square[i], one) / total[i])
    return float(most)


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
        damping = np.float32(1) / (np.float32(1) + np.float32(DAMPING * variance) * knots[c, -1])
        root = sqrt(splat(1.0) + splat(variance) * load(knots, c))
        store(knots, c, splat(1.0) / (root * sqrt(root)))
        knots[c, -1] = damping * damping * damping
