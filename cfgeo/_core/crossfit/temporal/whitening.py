"""The stage of the preconditioner for effects that change: a Kalman filter along each knot's local means.

The filter's standardised innovations are white, so the stage replaces each local mean with its innovation. That is the
field's own shrinkage, (1 + s)^-1/2, where a knot has one period. Each knot's mean over time is left alone: the field's
stage takes that, for both terms at once.

Finer scales are noise to coarser ones, and noise with a memory. Once it is whitened, an autoregression with the decay
d and innovations of the variance F has become one with the decay d / F. So a finer stage both damps the weights of the
coarser ones and shortens their memory.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cfgeo._core.arrays import Floats
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes, load, splat, store
from cfgeo._core.crossfit.temporal.series import Codes
from cfgeo._core.crossfit.temporal.strata import Stratum
from cfgeo._core.jit import inline, kernel

_FEW_SLOTS = 100_000  # so few that a filter for each fold takes no memory to speak of
_NO_WEIGHT = 1e-20  # keeps a knot whose rows are all left out from dividing by 0


@dataclass(frozen=True)
class Noise:
    """What the finer stages leave: each row's weight, and the factor by which they shorten a memory."""

    weight: Floats
    shortening: float = 1.0


class Filter:
    """One stratum's stage, for knots of that `variance` and `memory`. `work` is spoilt."""

    def __init__(
        self, stratum: Stratum, variance: float, memory: float, noise: Noise, mask: Lanes, rows: Rows, work: Lanes
    ) -> None:
        self.stratum = stratum
        self.kept: Floats | None = None  # what has been taken out of the first lane, by slot
        self._weight = noise.weight
        self._mask = mask
        series = stratum.series
        by_lane = (mask != mask[:, :1]).any() and len(series) < max(rows.count // 4, _FEW_SLOTS)
        rows.fill(1, work)
        stratum.gather(work, noise.weight, mask)
        weight, predicted = np.empty((2, len(series), LANES if by_lane else 1), np.float32)
        weight[:] = stratum.buffer[:, : weight.shape[1]]
        total = series.totals(stratum.buffer)
        per_weight = 1 / (total[:, : weight.shape[1]] + np.float32(_NO_WEIGHT))

        steps = series.steps(memory / noise.shortening)
        fresh = np.minimum(series.steps(memory).fresh, _stationary(steps.fresh, stratum, memory, noise.shortening))
        _predict_variances(
            series.knot, steps.decay, np.float32(variance) * fresh, series.state(), stratum.buffer, predicted
        )
        self._tables = (series.knot, steps.decay, weight, predicted, per_weight)

        later = np.isfinite(series.gap)
        forgetting = (weight[:, 0] * np.log1p(stratum.buffer[:, 0]))[later].sum()
        lags = (weight[later, 0] * series.gap[later]).sum() * noise.shortening / memory
        stratum.blend(work)
        self.left = Noise(noise.weight / work[:, 0], noise.shortening * (1 + float(forgetting / max(lags, _NO_WEIGHT))))

    def down(self, values: Lanes, keep: bool = False) -> None:
        stratum = self.stratum
        stratum.gather(values, self._weight, self._mask)
        _filter(*self._tables, stratum.series.totals(stratum.buffer), stratum.series.state(), stratum.buffer)
        if keep:
            self.kept = (0 if self.kept is None else self.kept) - stratum.buffer[:, 0]
        stratum.blend(values)

    def up(self, values: Lanes) -> None:
        stratum = self.stratum
        stratum.gather(values)
        _filter_transposed(*self._tables, stratum.series.state(), stratum.series.state(), stratum.buffer)
        stratum.blend(values, self._weight, self._mask)


def _stationary(fresh: Floats, stratum: Stratum, memory: float, shortening: float) -> Floats:
    """The same innovations with a shorter memory add up to less variance, which is all that a long gap can give."""
    step = np.diff(stratum.times).min() / memory
    return np.float32(np.expm1(-2 * step) / np.expm1(-2 * step * shortening)) * fresh


@inline
def _read(table: Floats, row: int) -> Any:
    """A table has a column for each lane, or one for all."""
    return load(table, row) if table.shape[1] > 1 else splat(table[row, 0])


@inline
def _gains(weight: Any, predicted: Any) -> Any:
    """From an innovation of a knot's weighted sum: to the filter's correction, and to what the stage takes out."""
    root = lanes.sqrt(splat(1.0) + weight * predicted)
    common = predicted / (root * root * (root + splat(1.0)))
    return common * (root + splat(1.0)), common * root


@kernel
def _predict_variances(knot: Codes, decay: Floats, new: Floats, known: Lanes, slots: Lanes, out: Floats) -> None:
    """The variance P of each slot given the earlier ones. `slots` go from their weight S to S P."""
    for slot in range(len(knot)):
        predicted = splat(decay[slot] * decay[slot]) * load(known, knot[slot]) + splat(new[slot])
        ratio = predicted * load(slots, slot)
        store(known, knot[slot], predicted / (splat(1.0) + ratio))
        store(slots, slot, predicted)
        if out.shape[1] > 1:
            store(out, slot, predicted)
        else:
            out[slot, 0] = slots[slot, 0]
        store(slots, slot, ratio)


@kernel
def _filter(
    knot: Codes,
    decay: Floats,
    weights: Floats,
    predicted: Floats,
    per_weight: Floats,
    totals: Lanes,
    last: Lanes,
    slots: Lanes,
) -> None:
    """From each slot's weighted sum to minus what is taken out of its rows."""
    for slot in range(len(knot)):
        k = knot[slot]
        weight = _read(weights, slot)
        correction, taken = _gains(weight, _read(predicted, slot))
        forecast = splat(decay[slot]) * load(last, k)
        innovation = load(slots, slot) - weight * (forecast + load(totals, k) * _read(per_weight, k))
        store(last, k, forecast + correction * innovation)
        store(slots, slot, splat(0.0) - forecast - taken * innovation)


@kernel
def _filter_transposed(
    knot: Codes,
    decay: Floats,
    weights: Floats,
    predicted: Floats,
    per_weight: Floats,
    totals: Lanes,
    later: Lanes,
    slots: Lanes,
) -> None:
    for slot in range(len(knot) - 1, -1, -1):
        k = knot[slot]
        weight = _read(weights, slot)
        correction, taken = _gains(weight, _read(predicted, slot))
        innovation = correction * load(later, k) - taken * load(slots, slot)
        forecast = load(later, k) - load(slots, slot) - weight * innovation
        store(later, k, splat(decay[slot]) * forecast)
        store(totals, k, load(totals, k) + weight * innovation)
        store(slots, slot, innovation)
    for slot in range(len(knot)):
        store(slots, slot, load(slots, slot) - load(totals, knot[slot]) * _read(per_weight, knot[slot]))
