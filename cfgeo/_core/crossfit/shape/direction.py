"""The REML score of a stretch of the field, and the evidence that there is one.

A level with the bandwidth b has nearly the covariance `K = v exp(-h' exp(-T) h / 2 b^2)` at the lag h, with the T of
`lattice/stretch`. With `a` the solution, let each knot c gather the first moments

    (u_c, w_c) = sum over rows i of k(i, c) a_i (s_i - s_c) / b.

Then `a' (dK / dt) a / 2` is the knots' variance times the sum of `(w^2 - u^2, -2 u w)`: a structure tensor. The same
sum in the simulated lanes gives its mean and covariance under the current model, at these very sites, so a coast or a
set of transects is not taken for a direction. This is Rao's score test, and its step is one of Fisher scoring.
"""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.lattice.levels import Move
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes, load, splat, store
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.jit import kernel

_SPREAD = {False: 2 / 3, True: 3 / 7}  # by `sharp`: the kernel's mean squared distance in cells, which stands for b^2
_POOLING = 0.5  # fifteen simulations give a rough covariance, so it is taken this far towards a round one
_LEAST_INFORMATION = 1e-12  # a field that has vanished has none
_BATCH = 256  # knots, whose sum single precision holds


@dataclass(frozen=True)
class DirectionScore:
    """What the data say of a further stretch, in the field's current coordinates."""

    step: Array  # towards the best vector t
    evidence: float  # about chi-square with 2 degrees of freedom, if no step is needed


def direction_score(field: FieldTerm, solution: Lanes) -> DirectionScore:
    """Compare the data in the first lane of `solution` with the simulations in the others."""
    tensor, squares = _structure_tensor(field, solution)
    simulated = tensor[:, 1:]
    score = tensor[:, 0] - simulated.mean(axis=1)
    covariance = np.cov(simulated)
    pooled = np.trace(covariance) / 2 + _LEAST_INFORMATION
    information = (1 - _POOLING) * covariance + _POOLING * pooled * np.eye(2)
    step = np.linalg.solve(information, score)
    # Outliers and rough patches make the score vary more than the model says. The knots' own terms show by how much.
    inflation = max(squares[0] / (squares[1:].mean() + _LEAST_INFORMATION), 1.0)
    return DirectionScore(step, float(score @ step / inflation))


def _structure_tensor(field: FieldTerm, solution: Lanes) -> tuple[Array, Array]:
    """In each lane: the two sums over the knots, and the sum of the squares of their terms."""
    levels = field.levels
    ladder = levels.ladder
    middle = levels.position[levels.rows.count // 2]  # moments are taken about it, to suit single precision
    offsets = (levels.position - middle).astype(np.float32)
    variance = ladder.knot_variance(field.level_variance) / _SPREAD[ladder.sharp]
    sums = np.zeros((3, LANES))
    for index in field.active:
        level = levels.levels[index]
        knots = levels.level_knots[index]
        own = level.own[: len(level.keys)]
        spacing = ladder.spacing[index]
        moments = []
        for weight in (offsets[:, 0] / np.float32(spacing), offsets[:, 1] / np.float32(spacing)):
            levels.transfer(solution, gather=Move([index], weight))
            moments.append(knots.take(own, axis=0))
        levels.transfer(solution, gather=Move([index]))
        cells = (level.cells - middle / spacing).astype(np.float32)
        out = np.zeros((len(own) // _BATCH + 1, 3, LANES), np.float32)
        _add_terms(knots, own, *moments, cells, np.float32(variance[index]), out)
        sums += out.sum(axis=0, dtype=np.float64)
    return sums[:2], sums[2]


@kernel
def _add_terms(knots: Lanes, own: Ints, east: Lanes, north: Lanes, cells: Floats, variance: float, out: Floats) -> None:
    """`east` and `north` are moments about the point from which the knots' `cells` are counted."""
    for c in range(len(own)):
        total = load(knots, own[c])
        u = load(east, c) - splat(cells[c, 0]) * total
        w = load(north, c) - splat(cells[c, 1]) * total
        straight = splat(variance) * (w * w - u * u)
        diagonal = splat(-2 * variance) * u * w
        sums = out[c // _BATCH]
        store(sums, 0, load(sums, 0) + straight)
        store(sums, 1, load(sums, 1) + diagonal)
        store(sums, 2, load(sums, 2) + straight * straight + diagonal * diagonal)
