"""How much of a changing effect's variance the data leave unexplained.

The error at a row is split in two. That of the effect's mean over time goes with the persistent field, which counts
it as variance of its own. That of the departure from the mean is worked out here: a Kalman smoother along each knot
gives the share u of a slot's variance that is left, and the mean's own share is taken off.

The scales are added up as in `lattice.errors`, with the same exponents. A fine scale makes up for the error of the
coarser ones only as far as it follows quick changes, so what it carries on lies between u and the share 1 - h that a
slot's own rows leave of their noise.
"""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Floats
from cfgeo._core.crossfit.protocol import Errors
from cfgeo._core.crossfit.rows import EVERY_LANE, LEAVE_OUT, Rows, own_fold
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import Lanes, load, splat, store
from cfgeo._core.crossfit.temporal.series import Codes, Steps
from cfgeo._core.crossfit.temporal.strata import Stratum
from cfgeo._core.jit import kernel

POWER = 0.75  # of a lone knot's share, for one whose neighbours share its data
_DAMPING = 0.35
TUNE = {"gamma": 0.5, "scale": 1.0, "damping": 0.35}


@dataclass(frozen=True)
class SlotErrors:
    """Of the fit on all rows."""

    share: Floats  # of the stratum's variance, at each slot: the error of the departure from the mean over time
    carried: Floats  # the root of the share of the coarser scales' error variance that it does not make up for
    evidence: Floats  # each knot's total weight, times its variance


def add_errors(
    stratum: Stratum, variance: float, steps: Steps, lasting: float, errors: Errors, rows: Rows, work: Lanes
) -> SlotErrors:
    """Add a stratum whose mean over time has the share `lasting` of its `variance`. Strata go from fine to coarse."""
    series = stratum.series
    buffer = stratum.buffer
    power = np.float32(POWER if series.knots > 1 else 1.0)
    rows.fill(1, work)
    knot_variance = np.float32(TUNE["scale"] * variance / stratum.mean_square)
    stratum.gather(work, knot_variance * errors.weight, LEAVE_OUT if errors.out_of_fold else EVERY_LANE, squared=True)
    evidence = series.totals(buffer)
    unexplained = lanes.empty(len(series))
    _smooth(series.knot, steps.decay, steps.fresh, series.state(), series.state(), series.state(), buffer, unexplained)

    def at_rows() -> Floats:
        rows.fill(0, work)
        stratum.blend(work, squared=True)
        return own_fold(work, rows.fold) if errors.out_of_fold else work[:, 0].copy()

    g = TUNE["gamma"]
    buffer[:] = (buffer ** (1 - g) * unexplained**g) ** power
    slot_carried = buffer[:, 0].copy()
    carried = at_rows()
    of_mean = np.float32(lasting) * (1 + np.float32(lasting) * evidence) ** -power
    buffer[:] = np.maximum(unexplained**power - of_mean[series.knot], 0)
    errors.total[:] += np.float32(variance) * at_rows() * errors.carried
    errors.carried[:] *= carried * carried
    errors.weight[:] /= (1 + np.float32(TUNE["damping"]) * (carried ** (-1 / power) - 1)) ** 3
    return SlotErrors(buffer[:, 0].copy(), slot_carried, evidence[:, 0].copy())


@kernel
def _smooth(
    knot: Codes, decay: Floats, fresh: Floats, known: Lanes, later: Lanes, unused: Lanes, slots: Lanes, out: Lanes
) -> None:
    """`slots` hold each slot's weight times the variance, and become 1 - h; `out` becomes u.

    One filter runs forwards and gives the variance of each slot from the earlier ones. The other runs backwards, and
    gives the information from the later ones.
    """
    one = splat(1.0)
    for slot in range(len(knot)):
        predicted = splat(decay[slot] * decay[slot]) * load(known, knot[slot]) + splat(fresh[slot])
        store(out, slot, predicted)
        store(known, knot[slot], predicted / (one + predicted * load(slots, slot)))
    for slot in range(len(knot) - 1, -1, -1):
        predicted = load(out, slot)
        information = load(later, knot[slot]) + load(slots, slot)
        share = one / (one + predicted * information)
        store(out, slot, predicted * share)
        store(slots, slot, (one + predicted * load(later, knot[slot])) * share)
        passed = splat(decay[slot] * decay[slot]) * information / (one + splat(fresh[slot]) * information)
        store(later, knot[slot], passed)
