"""Joint draws of the prediction error, for totals over many sites.

Each lane simulates a field and noise from the fitted variances and predicts that field as the fit would. The miss
has the distribution of the real error, with its spatial correlation and the coefficients' share.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.field import LatticeField
from cfgeo._core.crossfit.lanes import LANES
from cfgeo._core.crossfit.levels import Levels, Move, row_order
from cfgeo._core.crossfit.solver import MAX_NOISE, Solver, Workspace
from cfgeo._core.families import Array
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Problem

_OBSERVED = np.repeat(np.array([[1], [0]], np.float32), LANES, axis=1)
"""The mask that counts fold 0, the training rows, and leaves out fold 1, the new sites."""


def link_draws(
    estimate: Estimate, problem: Problem, xy: Array, design: Array, seed: int, batches: int | None, pool: Pool
) -> Iterator[Array]:
    """Batches of sixteen draws at the sites `xy`: by default 512 draws, falling to 64 on the largest data."""
    field, count = cast(LatticeField, estimate.field), len(problem.y)
    unit = np.sqrt(field.total_variance + 1 / np.median(estimate.working_weight))
    sites, terms, noise = problem.xy, problem.design, 1 / (unit**2 * estimate.working_weight)
    if not (np.array_equal(xy, sites) and np.array_equal(design, terms)):
        sites, terms = np.vstack([sites, field.ladder.clip(xy)]), np.vstack([terms, design])
        noise = np.append(noise, np.full(len(xy), MAX_NOISE))
    order = row_order(field.ladder, sites, pool)
    wanted = np.argsort(order)[len(order) - len(xy) :]
    levels = Levels(field.ladder, sites[order], (order >= count).astype(np.uint8), pool)
    covariates, space = Covariates(terms[order], pool), Workspace.of(levels)
    solver = Solver(levels, space, covariates, field.variance / unit**2, noise[order].astype(np.float32), _OBSERVED)
    noise_sd = np.sqrt(solver.noise * (order < count))[:, None]
    tolerance = 0.01 * (1 + np.minimum(field.evaluate(problem.xy, ())[1] * estimate.working_weight, 1).sum())
    rng = np.random.default_rng(seed)
    for _ in range(batches or int(np.clip(2_000_000 // len(order), 4, 32))):
        for index, level in enumerate(levels.levels):
            sd = levels.amplitude(index)[:, None] * np.float32(np.sqrt(solver.knot_variance[index]))
            levels.level_knots[index][:] = sd * level.spread(rng.standard_normal((len(level.own), LANES), np.float32))
        scatter = noise_sd * rng.standard_normal((len(order), LANES), np.float32)
        space.solution.fill(0)
        space.residual[:] = scatter
        levels.transfer(space.residual, Move(solver.active))
        solver.solve(tolerance, least=3)
        solver.sweep.subtract(space.residual, 3)
        miss = (space.residual + solver.noise[:, None] * space.solution - scatter)[wanted]
        yield unit * miss + np.sqrt(field.unresolved) * rng.standard_normal(miss.shape)
