"""Series with an exponential memory, and the recursions along them.

Each knot's value is an Ornstein-Uhlenbeck process: a first-order autoregression at uneven steps. It is kept only at the
times when rows touch the knot, in a *slot* for each. From one slot to the next it is multiplied by the `decay`
exp(-gap / memory), and the share `fresh` = 1 - decay^2 of its variance is new. So every product with the correlation
matrix R is a pass or two along the slots.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.algebra import Bits
from cfgeo._core.crossfit.simd.lanes import CHUNK, LANES, Lanes, load, splat, store
from cfgeo._core.jit import kernel

Codes = NDArray[np.uint32]

_FORGOTTEN = 20.0  # memories: single precision holds nothing of a longer lag, and smaller numbers are slow to work with


@dataclass(frozen=True)
class Steps:
    """From the slot before to each slot, for one memory. A knot's first slot follows an endless gap."""

    lag: Floats  # in memories
    decay: Floats
    fresh: Floats


class Series:
    """Slots in order of `time`. `knot` numbers the knot of each, from 0."""

    def __init__(self, knot: Codes, time: Array) -> None:
        self.knot = knot
        self.knots = int(knot.max()) + 1
        self.gap = np.empty(len(knot), np.float32)
        _gaps(knot, time, np.full(self.knots, -np.inf), self.gap)

    def __len__(self) -> int:
        return len(self.knot)

    def steps(self, memory: float) -> Steps:
        lag = np.minimum(self.gap / np.float32(memory), np.float32(_FORGOTTEN))
        decay = np.exp(-lag) * (lag < _FORGOTTEN)
        return Steps(lag, decay, -np.expm1(-2 * lag))

    def state(self) -> Lanes:
        """Zeros for each knot, to carry along a pass."""
        return lanes.zeros(self.knots)

    def covary(self, values: Lanes, steps: Steps, variance: float) -> None:
        """`values = variance * R values`, as `L L' values` with the Cholesky factor L."""
        _look_ahead(self.knot, steps.decay, self.state(), values)
        _look_back(self.knot, steps.decay, steps.fresh, variance, self.state(), values)

    def to_innovations(self, values: Lanes, steps: Steps) -> None:
        """`values = L' values`."""
        _look_ahead(self.knot, steps.decay, self.state(), values)
        values *= np.sqrt(steps.fresh)[:, None]

    def simulate(self, values: Lanes, steps: Steps, variance: float, signs: Bits) -> None:
        """`values = u - variance * R values`, where `u` has innovations of those `signs`, or 0 in the first lane."""
        _look_ahead(self.knot, steps.decay, self.state(), values)
        _simulate(self.knot, steps.decay, steps.fresh, variance, signs, self.state(), values)

    def draw(self, values: Lanes, steps: Steps, variance: float, rng: np.random.Generator) -> None:
        rng.standard_normal(dtype=np.float32, out=values)
        _look_back(self.knot, steps.decay, np.sqrt(steps.fresh), np.sqrt(variance), self.state(), values)

    def energies(self, values: Lanes, steps: Steps) -> Array:
        """(2, LANES): `values' R values` for the slow and the fast half of R; see `memory`."""
        out = np.empty((2, -(-len(self) // CHUNK), LANES), np.float32)
        _energies(self.knot, steps.lag, steps.decay, self.state(), self.state(), values, out[0], out[1])
        whole, lagged = out.sum(axis=1, dtype=np.float64)
        return np.array([whole + lagged, whole - lagged]) / 2

    def halves(self, values: Floats, steps: Steps) -> Floats:
        """(2, slots): the slow and the fast half of R, times one value for each slot."""
        out = np.empty((2, len(self)), np.float32)
        _halves(self.knot, steps.lag, steps.decay, np.zeros((4, self.knots), np.float32), values, out)
        return out

    def lasting_share(self, weight: Floats, steps: Steps) -> float:
        """The variance of a knot's mean over its slots, which have that `weight`, on average over the weight."""
        total, pairs = np.zeros((2, self.knots))
        _pairs(self.knot, steps.decay, weight, np.zeros(self.knots), total, pairs)
        return float((pairs / np.maximum(total, np.finfo(float).tiny)).sum() / total.sum())

    def totals(self, values: Lanes) -> Lanes:
        """The sum over each knot's slots."""
        out = self.state()
        _add_up(self.knot, values, out)
        return out


@kernel
def _gaps(knot: Codes, time: Array, last: Array, out: Floats) -> None:
    for slot in range(len(knot)):
        out[slot] = time[slot] - last[knot[slot]]
        last[knot[slot]] = time[slot]


@kernel
def _add_up(knot: Codes, values: Lanes, out: Lanes) -> None:
    for slot in range(len(knot)):
        store(out, knot[slot], load(out, knot[slot]) + load(values, slot))


@kernel
def _look_ahead(knot: Codes, decay: Floats, later: Lanes, values: Lanes) -> None:
    """Add to each slot the later ones of its knot, faded."""
    for slot in range(len(knot) - 1, -1, -1):
        total = load(values, slot) + load(later, knot[slot])
        store(values, slot, total)
        store(later, knot[slot], splat(decay[slot]) * total)


@kernel
def _look_back(knot: Codes, decay: Floats, share: Floats, scale: float, last: Lanes, values: Lanes) -> None:
    """Run the autoregression, with `scale * share * values` as its innovations."""
    factor = np.float32(scale)
    for slot in range(len(knot)):
        value = splat(decay[slot]) * load(last, knot[slot]) + splat(factor * share[slot]) * load(values, slot)
        store(values, slot, value)
        store(last, knot[slot], value)


@kernel
def _simulate(
    knot: Codes, decay: Floats, fresh: Floats, variance: float, signs: Bits, last: Lanes, values: Lanes
) -> None:
    for slot in range(len(knot)):
        new = np.float32(variance) * fresh[slot]
        innovation = splat(np.sqrt(new)) * lanes.signs(signs[slot]) - splat(new) * load(values, slot)
        value = splat(decay[slot]) * load(last, knot[slot]) + innovation
        store(values, slot, value)
        store(last, knot[slot], value)


@kernel
def _energies(
    knot: Codes, lag: Floats, decay: Floats, past: Lanes, aged: Lanes, values: Lanes, whole: Lanes, lagged: Lanes
) -> None:
    """Per chunk, the quadratic forms of exp(-lag) and of lag * exp(-lag).

    `past` is the faded sum of a knot's earlier values, and `aged` is that sum with each value times its lag.
    """
    for first in range(0, len(knot), CHUNK):
        plain = splat(0.0)
        weighted = splat(0.0)
        for slot in range(first, min(first + CHUNK, len(knot))):
            value = load(values, slot)
            earlier = splat(decay[slot]) * load(past, knot[slot])
            older = splat(decay[slot]) * load(aged, knot[slot]) + splat(lag[slot]) * earlier
            plain = plain + value * (value + earlier + earlier)
            weighted = weighted + value * (older + older)
            store(past, knot[slot], earlier + value)
            store(aged, knot[slot], older)
        store(whole, first // CHUNK, plain)
        store(lagged, first // CHUNK, weighted)


@kernel
def _halves(knot: Codes, lag: Floats, decay: Floats, state: Floats, values: Floats, out: Floats) -> None:
    """The same sums as in `_energies`, over the earlier slots and then over the later ones."""
    for slot in range(len(knot)):
        k = knot[slot]
        earlier = decay[slot] * state[0, k]
        state[1, k] = decay[slot] * state[1, k] + lag[slot] * earlier
        state[0, k] = earlier + values[slot]
        out[0, slot] = state[0, k]
        out[1, slot] = state[1, k]
    for slot in range(len(knot) - 1, -1, -1):
        k = knot[slot]
        whole = out[0, slot] + state[2, k]
        lagged = out[1, slot] + state[3, k]
        out[0, slot] = (whole + lagged) / 2
        out[1, slot] = (whole - lagged) / 2
        state[2, k] = decay[slot] * (state[2, k] + values[slot])
        state[3, k] = decay[slot] * state[3, k] + lag[slot] * state[2, k]


@kernel
def _pairs(knot: Codes, decay: Floats, weight: Floats, past: Array, total: Array, pairs: Array) -> None:
    """Each knot's total weight, and `weight' R weight`."""
    for slot in range(len(knot)):
        k = knot[slot]
        earlier = decay[slot] * past[k]
        pairs[k] += weight[slot] * (weight[slot] + 2 * earlier)
        total[k] += weight[slot]
        past[k] = earlier + weight[slot]
