"""The last solve: all rows, the folds and the covariates, side by side in the lanes.

The covariates' lanes give `(K + N)^-1 X`, and so the covariance of generalised least squares.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.errors import error_variance
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.protocol import Finished
from cfgeo._core.crossfit.rows import EVERY_LANE, LEAVE_OUT, Span, own_fold
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.crossfit.small_samples import coefficient_df
from cfgeo._core.crossfit.solver import MAX_STEPS, Solver
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.glm import MAX_LEVERAGE, inverse

_TOLERANCE = 0.02  # of the fit's effective degrees of freedom
_LEAST_STEPS = 4  # for the covariates' lanes, which give the standard errors
_COLUMN_TOLERANCE = 0.005  # of the information on a coefficient, for the columns that come later

# Under a curved link, a working residual or its variance can be huge and mean nothing.
_LONGEST_MISS = 20.0
_WIDEST_MISS = 4.0


@dataclass(frozen=True)
class CrossFit:
    """The fit on all rows, and each row's prediction from the other folds. All in the units of the link."""

    terms: list[Finished[Any]]
    beta: Array
    cov: Array
    df: Array
    weight: Array
    link: Array  # out of fold, as is the variance
    variance: Array
    unfinished: tuple[str, ...]
    data: Floats  # what the terms were to explain, in the solver's units, as is the variance of its noise
    noise: Floats


def cross_fit(outer: OuterIterations, score: Score) -> CrossFit:
    """Solve with the final variances. The folds start from nothing, so that they never see their own rows."""
    rows = outer.rows
    space = outer.space
    data, noise = outer.last_model()
    for term in outer.terms:
        term.settle()
    solver = Solver(rows, outer.terms, space, outer.covariates, noise, LEAVE_OUT)
    spare = np.arange(1 + rows.folds, rows.width)[: len(solver.columns)]
    _load(solver, data, spare)
    outer.curves.clear(slice(1, None))
    outer.curves.load(outer.beta / outer.unit)
    tolerance = np.where(np.arange(LANES) <= rows.folds, _TOLERANCE * outer.edf, np.inf)
    shift = solver.solve(tolerance, free=np.eye(LANES)[0], least=_LEAST_STEPS)[:, 0]
    solver.preconditioner.absorb(space.residual, keep=True)
    miss = np.concatenate(rows.each(lambda span: own_fold(space.residual[span.rows], rows.fold[span.rows])))
    solved = np.empty_like(solver.columns)
    rows.read(space.solution, spare, solved[: len(spare)])
    of_folds = space.solution
    space.release("solution", "residual")
    cov = coefficient_covariance(solver, solved, len(spare))
    space.release("residual")  # the fitted terms need the room
    solver.retire()
    space.solution = of_folds
    variance = error_variance(outer.terms, noise, space.work, out_of_fold=True)
    terms = [term.finish(space.solution, outer.unit, space.work) for term in outer.terms]
    space.release("work")

    unit = outer.unit
    hidden = outer.likelihood.hidden
    link = np.empty(rows.count)
    longest, widest = (np.inf, np.inf) if outer.family.is_linear else (_LONGEST_MISS, _WIDEST_MISS)

    def unshare(block: slice) -> None:
        """The folds share the coefficients of the fit on all rows, so take back each row's own pull on those."""
        spread = noise[block] + variance[block] + outer.unresolved
        leverage = np.einsum("in,in->n", np.einsum("ij,jn->in", cov, solved[:, block]), solved[:, block]) * spread
        leverage = np.clip(leverage, 0, MAX_LEVERAGE)
        inflation = leverage / (1 - leverage)
        held_out = data[block] - miss[block] - inflation * np.clip(miss[block], -longest, longest)
        link[block] = outer.fixed[block] + unit * held_out
        variance[block] = unit**2 * (variance[block] + hidden + inflation * np.minimum(spread, widest))

    rows.pool.blocks(unshare, rows.count)
    basis = unit * outer.covariates.basis
    weight = 1 / (unit**2 * noise.astype(float))
    beta_cov = basis @ cov @ basis.T
    contrasts = basis @ cov / np.sqrt(np.diag(beta_cov))[:, None]
    noises = outer.noise.parts(noise - outer.floor)
    df = coefficient_df(solver, contrasts, solved, noises, outer.components.covariance(score))
    return CrossFit(
        terms=terms,
        beta=outer.beta + basis @ shift,
        cov=beta_cov,
        df=df,
        weight=weight,
        link=link,
        variance=variance,
        data=data,
        noise=noise,
        unfinished=() if solver.converged else (f"the solver had not converged after {MAX_STEPS} steps",),
    )


def _load(solver: Solver, data: Floats, spare: Ints) -> None:
    """Put the data in the first lane, which keeps its solution, and in the folds'; and covariates in the `spare`."""
    space = solver.space
    fold = solver.rows.fold
    first = EVERY_LANE * (np.arange(LANES) == 0)
    with_data = EVERY_LANE * (np.arange(LANES) <= solver.rows.folds)

    def start(span: Span) -> None:
        rows = span.rows
        algebra.weigh_rows(*span.ends, space.solution, solver.rows.ones, first, fold)
        space.residual[rows].fill(1)
        algebra.weigh_rows(*span.ends, space.residual, data, with_data, fold)
        space.residual[rows, 0] -= solver.noise[rows] * space.solution[rows, 0]

    solver.rows.each(start)
    solver.rows.write(space.residual, spare, solver.columns[: len(spare)])
    solver.add_covariance(space.solution, space.residual, -1.0)


def coefficient_covariance(solver: Solver, solved: Floats, done: int) -> Array:
    """In the solver's basis. It fills in `solved`, which is `(K + N)^-1 X`, for all but the first `done` columns."""
    space = solver.space
    solver.forget_folds()
    for first in range(done, len(solved), solver.rows.width):
        batch = slice(first, first + solver.rows.width)
        used = range(len(solved[batch]))
        space.restore(solver.rows)
        solver.rows.fill(0, space.solution, space.residual)
        solver.curves.clear()
        solver.rows.write(space.residual, used, solver.columns[batch])
        tolerance = np.full(LANES, np.inf)
        tolerance[used] = _COLUMN_TOLERANCE * solver.column_sizes[batch]
        solver.solve(tolerance, free=0.0)
        solver.rows.read(space.solution, used, solved[batch])

    def products(rows: slice) -> Array:
        return np.einsum("in,jn->ij", solver.columns[:, rows].astype(float), solved[:, rows].astype(float))

    information = sum(solver.rows.pool.blocks(products, solver.rows.count)) + solver.penalty.T @ solver.penalty
    return inverse((information + information.T) / 2)
