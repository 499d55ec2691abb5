"""Joint draws of the prediction error, for totals over many sites.

Each lane simulates the terms and the noise from the fitted variances, and predicts them as the fit would. The miss has
the distribution of the real error, with its spatial correlation and the coefficients' share (conditional simulation).
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.detail import Detail
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.resumed import Resumed
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Inputs, Problem

_BATCHES = (4, 32)  # by default, from the largest data to the smallest...
_BATCH_ROWS = 2_000_000  # ...so that they take about as long as this many rows in one batch
_TOLERANCE = 0.01  # of the effective degrees of freedom: tighter than the fit's, since a total adds up smooth errors
_LEAST_STEPS = 3  # of the solver, and as many rounds of absorbing what it leaves


def link_draws(
    estimate: Estimate,
    problem: Problem,
    xy: Array,
    design: Array,
    inputs: Inputs,
    seed: int,
    batches: int | None,
    pool: Pool,
) -> Iterator[Array]:
    """Batches of sixteen draws at the sites `xy`."""
    field = cast(LatticeField, estimate.field)
    resumed = Resumed.of(estimate, problem, xy, design, inputs, pool)
    solver = resumed.solver
    rows = solver.rows
    space = solver.space
    curves = solver.curves
    noise_sd = np.sqrt(solver.noise * (rows.fold == 0))[:, None]
    edf = 1 + np.minimum(field.evaluate(problem.xy, ())[1] * estimate.working_weight, 1).sum()
    detail = Detail(estimate, problem, xy, inputs)
    rng = np.random.default_rng(seed)
    for _ in range(batches or int(np.clip(_BATCH_ROWS // rows.count, *_BATCHES))):
        rows.fill(0, space.solution, space.residual)
        for term in solver.terms:
            term.draw(space.residual, rng)
        drawn_noise = noise_sd * rng.standard_normal((rows.count, LANES), np.float32)
        space.residual[:] += drawn_noise
        curves.clear()
        curves.load(np.zeros(len(estimate.beta)), rng.standard_normal(curves.rows.residual.shape))
        solver.solve(_TOLERANCE * edf, least=_LEAST_STEPS)
        solver.preconditioner.absorb(space.residual, _LEAST_STEPS)
        miss = (space.residual + solver.noise[:, None] * space.solution - drawn_noise)[resumed.wanted]
        yield resumed.unit * miss + detail.draw(rng)
