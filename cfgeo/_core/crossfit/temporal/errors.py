"""How much of a changing effect's variance the data leave unexplained.

The error at a row is split in two. That of the effect's mean over time goes with the persistent field, which counts
it as variance of its own. That of the departure from the mean is worked out here: a Kalman smoother along each knot
gives the share u of a slot's variance that is left, and the mean's own share is taken off.

The scales are added up as in `lattice.errors`, with the same exponents. But a fine scale makes up for the error of the
coarser ones only as far as it follows quick changes. So u gives way there to 1 - h, where h is the weight of a slot's
own rows in its value. A test holds the result to exact kriging variances.
"""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Floats
from cfgeo._core.crossfit.lattice.errors import DAMPING
from cfgeo._core.crossfit.protocol import Errors
from cfgeo._core.crossfit.rows import EVERY_LANE, LEAVE_OUT, Rows, own_fold
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import Lanes, load, splat, sqrt, store
from cfgeo._core.crossfit.temporal.series import Codes, Steps
from cfgeo._core.crossfit.temporal.strata import Stratum
from cfgeo._core.jit import kernel

_CROWDING = 0.6  # of a stratum's variance: however precise a row, its other knots are noise to each one
POWER = 0.75  # of a lone knot's share, for one whose neighbours share its data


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
    slots = stratum.buffer
    overlapping = series.knots > 1
    power = np.float32(POWER if overlapping else 1.0)

    def at_rows() -> Floats:
        rows.fill(0, work)
        stratum.blend(work, squared=True)
        return own_fold(work, rows.fold) if errors.out_of_fold else work[:, 0].copy()

    rows.fill(1, work)
    evidence = np.float32(variance / stratum.mean_square) * errors.weight
    if overlapping:
        evidence /= 1 + np.float32(_CROWDING * variance) * errors.weight
    stratum.gather(work, evidence, LEAVE_OUT if errors.out_of_fold else EVERY_LANE, squared=True)
    totals = series.totals(slots)
    of_mean = np.float32(lasting) * (1 + np.float32(lasting) * totals) ** -power
    unexplained = lanes.empty(len(series))
    _filter_variances(series.knot, steps.decay, steps.fresh, series.state(), slots, unexplained)
    _smooth(series.knot, steps.decay, steps.fresh, overlapping, of_mean, series.state(), slots, unexplained)
    own = SlotErrors(unexplained[:, 0].copy(), slots[:, 0].copy(), totals[:, 0].copy())

    carried = at_rows()
    slots[:] = unexplained
    errors.total[:] += np.float32(variance) * at_rows() * errors.carried
    errors.carried[:] *= carried * carried
    damping = 1 + np.float32(DAMPING) * (carried ** (-1 / power) - 1)
    errors.weight[:] /= damping * damping * damping
    return own


@kernel
def _filter_variances(knot: Codes, decay: Floats, fresh: Floats, known: Lanes, evidence: Lanes, out: Lanes) -> None:
    """The share of each slot's variance that the earlier ones leave."""
    for slot in range(len(knot)):
        predicted = splat(decay[slot] * decay[slot]) * load(known, knot[slot]) + splat(fresh[slot])
        store(out, slot, predicted)
        store(known, knot[slot], predicted / (splat(1.0) + predicted * load(evidence, slot)))


@kernel
def _smooth(
    knot: Codes, decay: Floats, fresh: Floats, overlapping: bool, of_mean: Lanes, later: Lanes, slots: Lanes, out: Lanes
) -> None:
    """Bring in what the later slots show. `slots` go from evidence to 1 - h, and `out` to u less `of_mean`."""
    one = splat(1.0)
    for slot in range(len(knot) - 1, -1, -1):
        predicted = load(out, slot)
        information = load(later, knot[slot]) + load(slots, slot)
        shrinkage = one / (one + predicted * information)
        unexplained = predicted * shrinkage
        carried = (one + predicted * load(later, knot[slot])) * shrinkage
        if overlapping:
            unexplained = sqrt(unexplained * sqrt(unexplained))
            carried = sqrt(carried * sqrt(carried))
        store(out, slot, lanes.positive(unexplained - load(of_mean, knot[slot])))
        store(slots, slot, carried)
        passed = splat(decay[slot] * decay[slot]) * information / (one + splat(fresh[slot]) * information)
        store(later, knot[slot], passed)
