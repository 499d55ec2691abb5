"""A finished fit's system of equations, set up again with the sites to predict as rows that hold no information."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.curves import Curves
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.protocol import Kind, Term
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.crossfit.solver import MAX_NOISE, Solver, Workspace
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Inputs, Problem, take_rows

_OBSERVED = np.repeat(np.array([[1], [0]], np.float32), LANES, axis=1)
"""The mask that counts fold 0, the training rows, and leaves out fold 1, the new sites."""


@dataclass(frozen=True)
class Resumed:
    """The solver works in `unit`s of the linear predictor. `wanted` says which of its rows are the sites to predict."""

    solver: Solver
    unit: float
    wanted: Ints

    @classmethod
    def of(cls, estimate: Estimate, problem: Problem, xy: Array, design: Array, inputs: Inputs, pool: Pool) -> Self:
        field = cast(LatticeField, estimate.field)
        ladder = field.scales.ladder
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
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        rows = Rows((order >= len(problem.y)).astype(np.uint8), pool)
        terms = resumed_terms(estimate, sites.take(order, axis=0), take_rows(known, order), rows, unit)
        curves = Curves(problem, {size.name: (size.sd / unit) ** 2 for size in estimate.sizes})
        covariates = Covariates(columns.take(order, axis=0), curves, pool)
        solver = Solver(rows, terms, Workspace.of(rows), covariates, noise[order].astype(np.float32), _OBSERVED)
        return cls(solver, unit, place[len(order) - len(xy) :])


def resumed_terms(estimate: Estimate, xy: Array, inputs: Inputs, rows: Rows, unit: float) -> list[Term]:
    """The field and the other terms with their fitted variances, in that `unit`, on rows in the solver's order."""
    scales = cast(LatticeField, estimate.field).scales
    spatial = FieldTerm(Levels(scales.ladder, xy, rows), False, np.random.default_rng(0))
    spatial.fix(scales.variance / unit**2)
    spatial.lasting = lambda: scales.lasting / unit**2 + np.zeros(len(scales.variance))
    if scales.regions:
        spatial.set_regions(scales.regions, xy)
    return [spatial, *(cast(Kind, term).resume(xy, inputs, rows, unit) for term in estimate.terms)]
