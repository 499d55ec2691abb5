"""The coarse scales, from the means of all rows in bins, which are the cells of a fine lattice.

The lattices down to that one are solved together. Finer ones count as noise, which mostly averages out within a bin.

A bin counts as one row at its centre, but the field's mean over a bin is smoother than its value there. So the blocks
take the last estimate of the coarse scales out of their rows, and it is put back here at the bins' centres.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.blocks.plan import Plan
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.curves import Curves
from cfgeo._core.crossfit.folds import coefficient_covariance
from cfgeo._core.crossfit.lattice.errors import add_field_errors
from cfgeo._core.crossfit.lattice.field import FittedScales
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.lattice.pieces import Move
from cfgeo._core.crossfit.protocol import Errors
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes
from cfgeo._core.crossfit.solver import Solver, Workspace
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.sites import z_code
from cfgeo._core.threads import Pool
from cfgeo._core.types import Problem

# Of the solver, far more than a fit needs: the blocks take these knots as exact, and an error would look like data.
_STEPS = 14


@dataclass(frozen=True)
class Bins:
    """Weighted means of rows. A bin that straddles blocks is several."""

    xy: Array
    response: Array  # the working response less the offset and the last estimate of the coarse scales
    design: Array
    noise: Array  # the variance of the response, in the plan's units

    @classmethod
    def of(cls, problem: Problem, response: Array, noise: Array, plan: Plan) -> Self:
        """From rows whose working `response` has that `noise`."""
        ladder = plan.ladder
        finer = plan.level_variance[plan.binned + 1 :]
        code = bin_numbers(problem.xy, plan)
        weight = 1 / (noise + finer.sum())
        weight /= np.bincount(code, weight)[code]
        # The mean over a bin keeps this share of a level's variance, or more if the rows are few.
        kept = (ladder.spacing[plan.binned + 1 :] / ladder.spacing[plan.binned]) ** 2 / ladder.mean_square
        of_finer = np.minimum(kept + np.bincount(code, weight**2)[:, None], 1) @ finer
        columns = (*problem.xy.T, response - problem.offset, *problem.design.T)
        means: Array = np.column_stack([np.bincount(code, weight * column) for column in columns])
        return cls(means[:, :2], means[:, 2], means[:, 3:], np.bincount(code, weight**2 * noise) + of_finer)

    @classmethod
    def together(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def bin_numbers(xy: Array, plan: Plan) -> Ints:
    """The bin of each row, counting only those that have rows."""
    ladder = plan.ladder
    return np.unique(z_code(ladder.place(xy), ladder.origin, 1 / ladder.spacing[plan.binned]), return_inverse=True)[1]


@dataclass(frozen=True)
class Coarse:
    """The coarse part of some columns, in the plan's units: of what `X beta` leaves, and then of any slopes."""

    beta: Array
    constants: Array  # of each column; 0 if the model has no intercept
    keys: list[Ints]  # of each level's knots
    values: list[Floats]  # (knots, columns)

    @classmethod
    def of_scales(cls, beta: Array, scales: FittedScales, plan: Plan) -> Self:
        levels = [slice(*scales.first[level : level + 2]) for level in range(plan.split)]
        values = [scales.values[knots, None] / np.float32(plan.unit) for knots in levels]
        return cls(beta, np.zeros(1), [scales.keys[knots] for knots in levels], values)

    def penalty(self, plan: Plan) -> Array:
        """`u' G^-1 u`, for each pair of columns."""
        variance = plan.ladder.knot_variance(plan.level_variance)
        return np.sum([own.T.astype(float) @ own / variance[level] for level, own in enumerate(self.values)], axis=0)

    def at_rows(self, levels: Levels) -> Floats:
        """The sum of all the coarse levels of the first column."""
        out = lanes.empty(levels.rows.count)
        self.blend(levels, range(len(self.keys)), slice(1), out)
        return out[:, 0].copy()

    def blend(self, levels: Levels, indices: Sequence[int], columns: slice, out: Lanes) -> None:
        """Put the sum of some levels in the lanes of `out`, a column to each. Knots that are not known count as 0."""
        for index in indices:
            level = levels.levels[index]
            at = np.searchsorted(self.keys[index], level.keys)
            known = np.flatnonzero(np.append(self.keys[index], -1)[at] == level.keys)
            values = self.values[index][at[known], columns]
            knots = np.zeros((len(level.own), LANES), np.float32)
            knots[known, : values.shape[1]] = values
            levels.level_knots[index][:] = level.spread(knots)
        levels.rows.fill(0, out)
        levels.transfer(out, Move(indices))


class CoarseModel:
    """The linear model of the `bins`, whose only covariate is any intercept. They lack the coarse scales of `last`."""

    def __init__(self, bins: Bins, last: Coarse, plan: Plan, pool: Pool) -> None:
        self.bins = bins
        self.plan = plan
        ladder = replace(plan.ladder, spacing=plan.ladder.spacing[: plan.binned + 1], towns=None)
        self.order = row_order(ladder, bins.xy, pool)
        count = len(self.order)
        self.rows = Rows(np.zeros(count, np.uint8), pool)
        self.field = FieldTerm(Levels(ladder, bins.xy[self.order], self.rows), False, np.random.default_rng(0))
        self.field.variances.values = plan.level_variance[: plan.binned + 1]
        self.space = Workspace.of(self.rows)
        self.response = bins.response.copy()
        self.response[self.order] += plan.unit * last.at_rows(self.field.levels)
        self.noise = bins.noise[self.order].astype(np.float32)
        ones = np.ones((count, plan.constant.shape[1]))
        curves = Curves(Problem(bins.xy, ones, bins.response, np.zeros(count), np.ones(count), plan.family))
        self.covariates = Covariates(ones, curves, pool)
        # A term is finished with its errors, though `unexplained` has better ones.
        self.field.add_errors(self._errors(1 / bins.noise, out_of_fold=True), self.space.work)

    def solve(self, beta: Array, with_slopes: bool) -> Coarse:
        plan = self.plan
        columns = [(self.response - self.bins.design @ beta) / plan.unit]
        if with_slopes:
            columns.extend((self.bins.design @ plan.slopes).T)
        constants, scales = zip(*map(self._solve_column, columns), strict=True)
        levels = [slice(*scales[0].first[level : level + 2]) for level in range(plan.split)]
        values = [np.column_stack([own.values[knots] for own in scales]) for knots in levels]
        return Coarse(beta, np.array(constants), [scales[0].keys[knots] for knots in levels], values)

    def intercept_cov(self) -> Array:
        """What the error of any intercept adds to the covariance of `beta`, were the slopes known."""
        solver = self._solver()
        basis = self.plan.unit * self.plan.constant @ self.covariates.basis
        return basis @ coefficient_covariance(solver, np.empty_like(solver.columns), 0) @ basis.T

    def moments(self, coarse: Coarse) -> Array:
        """`(2, levels)`: the mean and the SD of each coarse level over the bins, in the units of the link."""
        work = self.space.work
        moments = np.empty((2, self.plan.split))
        for level in range(self.plan.split):
            coarse.blend(self.field.levels, [level], slice(1), work)
            moments[:, level] = work[:, 0].mean(), work[:, 0].std()
        return self.plan.unit * moments

    def unexplained(self, weight: Array) -> list[Floats]:
        """Of each coarse level's knots, given the `weight` that the fine levels leave to each bin."""
        split = self.plan.split
        ladder = replace(self.field.ladder, spacing=self.field.ladder.spacing[:split])
        levels = Levels(ladder, self.bins.xy[self.order], self.rows)
        add_field_errors(levels, self.plan.level_variance[:split], self._errors(weight), self.space.work)
        return [levels.distinct(index) for index in range(split)]

    def _solve_column(self, column: Array) -> tuple[float, FittedScales]:
        space = self.space
        solver = self._solver()
        self.rows.fill(0, space.solution, space.residual)
        self.rows.write(space.residual, [0], column[None, self.order].astype(np.float32))
        shift = solver.solve(np.inf, least=_STEPS)[:, 0]
        solver.preconditioner.absorb(space.residual, keep=True)
        return float(np.sum(self.covariates.basis @ shift)), self.field.finish(space.solution, 1.0, space.work).fitted

    def _solver(self) -> Solver:
        return Solver(self.rows, [self.field], self.space, self.covariates, self.noise)

    def _errors(self, weight: Array, out_of_fold: bool = False) -> Errors:
        ordered = weight[self.order].astype(np.float32)
        return Errors(ordered, np.zeros_like(ordered), np.ones_like(ordered), out_of_fold)
