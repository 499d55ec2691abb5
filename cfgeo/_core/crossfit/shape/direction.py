"""The REML score of a stretch of the field, and the evidence that there is one.

The T of `lattice/stretch` multiplies the spectrum of a level with the bandwidth b by about `1 - b^2 k' T k / 2`, at the
frequency k. So does a correlation between neighbouring knots, of `b^2 t1 / 2` to the east and its opposite to the
north, and of `b^2 t2 / 4` to the north-east and its opposite to the north-west, with b in cells. With g the solution
gathered to the knots, the score of t is the knots' variance times the sum of

    b^2 g (g_E - g_N) / 2,    b^2 g (g_NE - g_NW) / 4.

The same sums in the simulated lanes give their mean and covariance under the current model, at these very sites, so a
coast or a set of transects is not taken for a direction. This is Rao's score test, and its step is Fisher scoring.
A changing field has the same stretch, and adds the same sums over the innovations of its knots.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.crossfit.protocol import Term
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes, load, splat, store
from cfgeo._core.crossfit.terms.changing import ChangingTerm
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.jit import kernel
from cfgeo._core.threads import BLOCK

_SPREAD = {False: 2 / 3, True: 3 / 7}  # by `sharp`: the kernel's mean squared distance in cells, which stands for b^2
# Neighbours understate a stretch at the high frequencies that hold most of the information, so a step is about this
# many times too long. It sets only the number of rounds, not where they end.
_OVERSHOOT = 2.5
_POOLING = 0.5  # so few simulations give a rough covariance, so it is taken this far towards a round one
_LEAST_INFORMATION = 1e-12  # a field that has vanished has none
_BATCH = 256  # knots, whose sum single precision holds


@dataclass(frozen=True)
class DirectionScore:
    """What the data say of a further stretch, in the field's current coordinates."""

    step: Array  # towards the best vector t
    evidence: float  # about chi-square with 2 degrees of freedom, if no step is needed


def direction_score(terms: Sequence[Term], solution: Lanes) -> DirectionScore:
    """Compare the data in the first lane of `solution` with the simulations in the others."""
    sums = _neighbour_products(terms, solution)
    tensor = sums[:2]
    squares = sums[2]
    simulated = tensor[:, 1:]
    score = tensor[:, 0] - simulated.mean(axis=1)
    covariance = np.cov(simulated)
    pooled = np.trace(covariance) / 2 + _LEAST_INFORMATION
    information = (1 - _POOLING) * covariance + _POOLING * pooled * np.eye(2)
    step = np.linalg.solve(information, score)
    # Outliers and rough patches make the score vary more than the model says. The knots' own terms show by how much.
    inflation = max(squares[0] / (squares[1:].mean() + _LEAST_INFORMATION), 1.0)
    return DirectionScore(step / _OVERSHOOT, float(score @ step / inflation))


def _neighbour_products(terms: Sequence[Term], solution: Lanes) -> Array:
    """In each lane: the two sums over the knots, and the sum of the squares of their terms."""
    field = cast(FieldTerm, terms[0])
    changing = (term.innovations(solution) for term in terms if isinstance(term, ChangingTerm))
    sums = np.zeros((3, LANES))
    for knots, own, keys, variance in chain(_gathered(field, solution), *changing):
        out = np.zeros((len(keys) // _BATCH + 1, 3, LANES), np.float32)
        arguments = (knots, own, keys, np.float32(_SPREAD[field.ladder.sharp] * variance), out)
        field.levels.rows.pool.blocks(partial(_add_batches, arguments), len(out), BLOCK // _BATCH)
        sums += out.sum(axis=0, dtype=np.float64)
    return sums[:, : solution.shape[1]]


def _gathered(field: FieldTerm, solution: Lanes) -> Iterator[tuple[Lanes, Any, Ints, float]]:
    """For each level: the gathered solution, the slot and the key of each knot, and the knots' variance."""
    levels = field.levels
    variance = field.ladder.knot_variance(field.level_variance)
    field.gather(solution)
    for index in field.active:
        yield levels.level_knots[index], levels.levels[index].own, levels.levels[index].keys, variance[index]


def _add_batches(arguments: tuple[Any, ...], batches: slice) -> None:
    _add_neighbours(batches.start * _BATCH, batches.stop * _BATCH, *arguments)


@kernel
def _add_neighbours(start: int, stop: int, knots: Lanes, own: Ints, keys: Ints, variance: float, out: Floats) -> None:
    """A knot that is not kept has gathered nothing."""
    above = start  # the first knot at or after the one to the north-west
    for c in range(start, min(stop, len(keys))):
        straight = diagonal = splat(0.0)
        if c + 1 < len(keys) and keys[c + 1] == keys[c] + 1:
            straight = load(knots, own[c + 1])
        while above < len(keys) and keys[above] < keys[c] + ROW - 1:
            above += 1
        for other in range(above, min(above + 3, len(keys))):
            east = keys[other] - keys[c] - ROW
            if east == 0:
                straight = straight - load(knots, own[other])
            elif east <= 1:
                diagonal = diagonal + splat(east) * load(knots, own[other])
        half = splat(variance / 2) * load(knots, own[c])
        straight = straight * half
        diagonal = diagonal * half * splat(0.5)
        sums = out[c // _BATCH]
        store(sums, 0, load(sums, 0) + straight)
        store(sums, 1, load(sums, 1) + diagonal)
        store(sums, 2, load(sums, 2) + straight * straight + diagonal * diagonal)
