"""Joint draws of the prediction error, for totals over many sites.

Each lane simulates the terms and the noise from the fitted variances, and predicts them as the fit would. The miss has
the distribution of the real error, with its spatial correlation and the coefficients' share (conditional simulation).
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.curves import Curves
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.protocol import Kind, Term
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.crossfit.solver import MAX_NOISE, Solver, Workspace
from cfgeo._core.crossfit.temporal.periods import Periods
from cfgeo._core.crossfit.terms.changing import FittedChanges
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.sites import distinct_sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import TIME, Estimate, Inputs, Problem, take_rows

_OBSERVED = np.repeat(np.array([[1], [0]], np.float32), LANES, axis=1)
"""The mask that counts fold 0, the training rows, and leaves out fold 1, the new sites."""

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
    ladder = field.scales.ladder
    count = len(problem.y)
    unit = np.sqrt(field.total_variance + 1 / np.median(estimate.working_weight))
    sites = problem.xy
    columns = problem.design
    noise = 1 / (unit**2 * estimate.working_weight)
    known = problem.inputs
    same_inputs = all(np.array_equal(inputs[name], known[name]) for name in known)
    leaves_out = any(getattr(term, "left_out", False) for term in estimate.terms)
    if leaves_out or not (same_inputs and np.array_equal(xy, sites) and np.array_equal(design, columns)):
        known = {name: np.concatenate([values, inputs[name]]) for name, values in known.items()}
        sites = np.vstack([sites, ladder.clip(xy)])
        columns = np.vstack([columns, design])
        noise = np.append(noise, np.full(len(xy), MAX_NOISE))
    order = row_order(ladder, sites, pool)
    wanted = np.argsort(order)[len(order) - len(xy) :]
    rows = Rows((order >= count).astype(np.uint8), pool)
    terms = resumed_terms(estimate, sites[order], take_rows(known, order), rows, unit)
    curves = Curves(problem, {size.name: (size.sd / unit) ** 2 for size in estimate.sizes})
    space = Workspace.of(rows)
    solver = Solver(
        rows,
        terms,
        space,
        Covariates(columns[order], curves, pool),
        noise[order].astype(np.float32),
        _OBSERVED,
    )
    noise_sd = np.sqrt(solver.noise * (order < count))[:, None]
    edf = 1 + np.minimum(field.evaluate(problem.xy, ())[1] * estimate.working_weight, 1).sum()
    detail = _Detail(estimate, xy, inputs)
    rng = np.random.default_rng(seed)
    for _ in range(batches or int(np.clip(_BATCH_ROWS // len(order), *_BATCHES))):
        rows.fill(0, space.solution, space.residual)
        for term in solver.terms:
            term.draw(space.residual, rng)
        drawn_noise = noise_sd * rng.standard_normal((len(order), LANES), np.float32)
        space.residual[:] += drawn_noise
        curves.clear()
        curves.load(np.zeros(len(estimate.beta)), rng.standard_normal(curves.rows.residual.shape))
        solver.solve(_TOLERANCE * edf, least=_LEAST_STEPS)
        solver.preconditioner.absorb(space.residual, _LEAST_STEPS)
        miss = (space.residual + solver.noise[:, None] * space.solution - drawn_noise)[wanted]
        yield unit * miss + detail.draw(rng)


class _Detail:
    """The scales too fine to fit: the persistent field's at each site, and a changing field's at each site and time."""

    def __init__(self, estimate: Estimate, xy: Array, inputs: Inputs) -> None:
        field = cast(LatticeField, estimate.field)
        site = distinct_sites(xy).of_row
        self._parts = [(site, np.sqrt(field.unresolved_at(field.scales.multiplier(xy))).reshape(-1, 1))]
        for term in estimate.terms:
            if isinstance(term, FittedChanges):
                periods = Periods.of(inputs[TIME])
                occasion = np.unique(site * len(periods.times) + periods.of_row, return_inverse=True)[1]
                self._parts.append((occasion, np.full((1, 1), np.sqrt(term.unresolved))))

    def draw(self, rng: np.random.Generator) -> Floats | float:
        parts = ((codes, sd) for codes, sd in self._parts if sd.any())
        return sum((sd * rng.standard_normal((codes.max() + 1, LANES), np.float32)[codes] for codes, sd in parts), 0.0)


def resumed_terms(estimate: Estimate, xy: Array, inputs: Inputs, rows: Rows, unit: float) -> list[Term]:
    """The field and the other terms with their fitted variances, in that `unit`, on rows in the solver's order."""
    scales = cast(LatticeField, estimate.field).scales
    spatial = FieldTerm(Levels(scales.ladder, xy, rows), False, np.random.default_rng(0))
    spatial.fix(scales.variance / unit**2)
    spatial.lasting = lambda: scales.lasting / unit**2 + np.zeros(len(scales.variance))
    if scales.regions:
        spatial.set_regions(scales.regions, xy)
    return [spatial, *(cast(Kind, term).resume(xy, inputs, rows, unit) for term in estimate.terms)]
