"""The covariance C of the prediction error, times sixteen vectors of weights in one solve.

The best prediction of the sum `g' eta` gives the data the weights `a` of block kriging:

    (K + N) a + X beta = K g,    X' a = X' g.

Then `C g = K (g - a) - X beta`, at the training rows and at new sites alike.
"""

import numpy as np
from scipy import sparse

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.detail import Detail
from cfgeo._core.crossfit.resumed import Resumed
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Inputs, Problem

_LEAST_STEPS = 2  # of the solver, and as many rounds of absorbing what it leaves
_WELL_SEEN = 1e3  # a noise variance: times a larger one, a weight would swamp single precision


class ErrorCovariance:
    """That of the linear predictor at the sites `xy`."""

    def __init__(
        self, estimate: Estimate, problem: Problem, xy: Array, design: Array, inputs: Inputs, pool: Pool
    ) -> None:
        self._resumed = Resumed.of(estimate, problem, xy, design, inputs, pool)
        self._detail = Detail(estimate, problem, xy, inputs)
        self._first_guess = _stand_ins(self._resumed.solver.noise)

    def times(self, weights: Floats, tolerance: Array) -> Floats:
        """`C weights`. The solver stops when a step lowers each `g' C g` by less than its `tolerance`."""
        resumed = self._resumed
        solver = resumed.solver
        space = solver.space
        noise = solver.noise[:, None]
        unmatched = solver.rows.zeros()  # g - a
        solver.rows.fill(0, space.residual)
        unmatched[resumed.wanted] = weights
        space.solution[:] = self._first_guess @ unmatched
        unmatched -= space.solution
        solver.curves.clear()
        if unmatched.any():
            solver.match_columns(unmatched)
            solver.add_covariance(unmatched, space.residual)
        space.residual[:] -= np.multiply(noise, space.solution, out=space.work)
        solver.solve(tolerance / resumed.unit**2, least=_LEAST_STEPS)
        solver.preconditioner.absorb(space.residual, _LEAST_STEPS)
        space.residual[:] += np.multiply(noise, space.solution, out=space.work)
        image = space.residual.take(resumed.wanted, axis=0)
        image *= np.float32(resumed.unit**2)
        self._detail.add_covariance(weights, image)
        return image


def _stand_ins(noise: Floats) -> sparse.csc_array:
    """From `g` to a first guess of `a`: a training row stands for itself, and for the new sites before it in order.

    Those are mostly its neighbours. What is left to solve is then only local, which saves up to half of the steps.
    """
    seen = np.flatnonzero(noise < _WELL_SEEN)
    edges = np.arange(len(noise) + 1)
    following = seen.take(np.searchsorted(seen, edges[:-1]), mode="clip")
    return sparse.csc_array((np.ones_like(noise), following, edges), (len(noise), len(noise)))
