"""The last solve: all rows, seven folds and the covariates, side by side in the lanes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.crossfit.kernels import Floats
from cfgeo._core.crossfit.lanes import LANES
from cfgeo._core.crossfit.levels import FOLDS, LEAVE_OUT, Move, Piece
from cfgeo._core.crossfit.rounds import Rounds
from cfgeo._core.crossfit.solver import Solver
from cfgeo._core.crossfit.variance import error_variance, own_fold
from cfgeo._core.families import Array
from cfgeo._core.glm import MAX_LEVERAGE, inverse

_TOLERANCE = 0.02  # of the fit's degrees of freedom
_LEAST_STEPS = 4  # for the covariates' lanes, which give the standard errors
_SPARE = np.arange(1 + FOLDS, LANES)


@dataclass(frozen=True)
class Scales:
    """Each level of the fit on all rows."""

    values: list[Floats]  # at its knots
    unexplained: list[Floats]  # the share of each knot's prior variance that is left
    mean: Array  # over the rows
    sd: Array


@dataclass(frozen=True)
class CrossFit:
    """The fit on all rows, and each row's prediction from the other folds. All in the units of the link."""

    scales: Scales
    beta: Array
    cov: Array
    weight: Array
    link: Array  # out of fold, as are the next two
    variance: Array
    components: Floats  # (levels, rows)


def cross_fit(rounds: Rounds, accepted: NDArray[np.bool_]) -> CrossFit:
    """Fit the accepted scales. The folds start from nothing, so that they never see their own rows."""
    levels, space, unit, spectrum = rounds.levels, rounds.space, rounds.unit, rounds.spectrum
    data, noise = rounds.linearise(1)
    variance = error_variance(levels, spectrum.levels, noise, space.work, out_of_fold=True) + spectrum.unresolved
    unexplained = [levels.distinct(index) for index in range(len(accepted))]
    solver = Solver(levels, space, rounds.covariates, spectrum.levels * accepted, noise, LEAVE_OUT)
    solved = np.empty_like(solver.columns)
    spare = _SPARE[: len(solved)]
    _load(solver, data, spare)
    tolerance = np.where(np.arange(LANES) <= FOLDS, _TOLERANCE * rounds.freedom, np.inf)
    shift = solver.solve(tolerance, free=np.eye(LANES)[0], least=_LEAST_STEPS)[:, 0]
    levels.read(space.solution, spare, solved[: len(spare)])
    scales, components = _finish_scales(solver, unexplained, unit)
    miss = own_fold(space.residual, levels.fold)
    _solve_columns(solver, solved, len(spare))
    information = np.einsum("in,jn->ij", solver.columns, solved, dtype=np.float64)
    cov, link = inverse((information + information.T) / 2), np.empty(levels.count)
    longest, widest = (np.inf, np.inf) if rounds.is_linear else (20.0, 4.0)

    def unshare(rows: slice) -> None:
        """The folds share the coefficients of the fit on all rows, so take back each row's own pull on those."""
        spread = noise[rows] + variance[rows]
        leverage = np.einsum("in,in->n", np.einsum("ij,jn->in", cov, solved[:, rows]), solved[:, rows]) * spread
        inflation = 1 / (1 - np.minimum(leverage, MAX_LEVERAGE)) - 1
        # Where the working response is huge, the residual is too coarse to give the field back.
        field = np.where(np.abs(data[rows]) < 1e3, data[rows] - miss[rows], components[:, rows].sum(axis=0) / unit)
        link[rows] = rounds.fixed[rows] + unit * (field - inflation * np.clip(miss[rows], -longest, longest))
        variance[rows] = unit**2 * (variance[rows] + inflation * np.minimum(spread, widest))

    levels.pool.blocks(unshare, levels.count)
    basis = unit * rounds.covariates.basis
    weight = 1 / (unit**2 * noise.astype(float))
    return CrossFit(scales, rounds.beta + basis @ shift, basis @ cov @ basis.T, weight, link, variance, components)


def _load(solver: Solver, data: Floats, spare: NDArray[np.int64]) -> None:
    """Put the data in the first lane, which keeps its solution, and in the folds'; and covariates in the `spare`."""
    levels, space = solver.levels, solver.space
    first, with_data = np.eye(LANES, dtype=np.float32)[0], np.float32(np.arange(LANES) <= FOLDS)

    def start(piece: Piece) -> None:
        rows = piece.rows
        space.solution[rows] *= first
        np.multiply(data[rows, None], with_data, out=space.residual[rows])
        space.residual[rows, 0] -= solver.noise[rows] * space.solution[rows, 0]
        piece.transfer(space.solution, gather=Move(solver.active))

    levels.each(start, solver.active)
    levels.write(space.residual, spare, solver.columns[: len(spare)])
    levels.transfer(space.residual, solver.field_move(-1.0))


def _finish_scales(solver: Solver, unexplained: list[Floats], unit: float) -> tuple[Scales, Floats]:
    """Sweep what is left of the residual into the knots. Also returns each level's out-of-fold value at each row."""
    levels, work, count = solver.levels, solver.space.work, len(unexplained)
    taken = {stage.level: np.zeros(len(stage.gain), np.float32) for stage in solver.sweep.stages}
    solver.sweep.subtract(solver.space.residual, 2, taken)
    used = sorted({*solver.active, *taken})
    whole, held = np.empty(levels.count, np.float32), np.zeros((count, levels.count), np.float32)
    values, (mean, sd) = [np.zeros(len(level.keys), np.float32) for level in levels.levels], np.zeros((2, count))

    def blend(index: int, piece: Piece) -> None:
        rows, knots = piece.rows, piece.knots[index]
        knots *= np.float32(unit * solver.knot_variance[index])
        if index in taken:
            knots[:, 0] += np.float32(unit) * taken[index][piece.slots[index]]
        work[rows].fill(0)
        piece.transfer(work, Move([index]))
        whole[rows], held[index, rows] = work[rows, 0], own_fold(work[rows], levels.fold[rows])

    levels.transfer(solver.space.solution, gather=Move(used))
    for index in used:
        levels.each(partial(blend, index))
        values[index], mean[index], sd[index] = levels.distinct(index), whole.mean(), whole.std()
    return Scales(values, unexplained, mean, sd), held


def _solve_columns(solver: Solver, solved: Floats, done: int) -> None:
    """Solve for the covariates that found no room beside the folds."""
    levels, space, steps = solver.levels, solver.space, solver.steps
    for first in range(done, len(solved), len(_SPARE)):
        batch = slice(first, first + len(_SPARE))
        used = _SPARE[: len(solved[batch])]
        levels.fill(0, space.solution, space.residual)
        levels.write(space.residual, used, solver.columns[batch])
        solver.solve(np.inf, free=0.0, least=steps)
        levels.read(space.solution, used, solved[batch])
