"""The last solve: all rows, seven folds and the covariates, side by side in the lanes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cfgeo.core.crossfit.kernels import Floats
from cfgeo.core.crossfit.lanes import LANES
from cfgeo.core.crossfit.levels import FOLDS, LEAVE_OUT, Move, Piece
from cfgeo.core.crossfit.rounds import STEPS, Rounds
from cfgeo.core.crossfit.solver import Solver
from cfgeo.core.crossfit.variance import error_variance, own_fold
from cfgeo.core.families import Array
from cfgeo.core.glm import inverse
from cfgeo.core.types import Progress

P = dict(tol=0.02, foldtol=0.02, inner=1, polish=2, least=4)


@dataclass(frozen=True)
class CrossFit:
    """The fit on all rows, and each row's prediction from the other folds. All in the units of the link."""

    values: list[Floats]  # of each level's knots
    unexplained: list[Floats]
    mean: Array  # of each level over the rows
    sd: Array
    beta: Array
    cov: Array
    weight: Array
    fixed: Array  # the covariates' part and the offset, as it would be without the row
    components: Floats  # (levels, rows), out of fold
    variance: Array  # of the out-of-fold prediction


def cross_fit(rounds: Rounds, accepted: NDArray[np.bool_], progress: Progress) -> CrossFit:
    """Fit the accepted scales. The folds start from nothing, so that they never see their own rows."""
    levels, space, unit = rounds.levels, rounds.space, rounds.unit
    data, noise = rounds.linearise(P["inner"])
    variance = error_variance(levels, rounds.spectrum.levels, noise, space.work, out_of_fold=True) + rounds.spectrum.unresolved
    unexplained = [levels.distinct(index) for index in range(len(accepted))]
    solver = Solver(levels, space, rounds.covariates, rounds.spectrum.levels * accepted, noise, LEAVE_OUT)
    fixed, solved = rounds.fixed.copy(), np.empty_like(solver.columns)
    spare = np.arange(1 + FOLDS, LANES)[: len(solved)]

    def start(piece: Piece) -> None:
        rows = piece.rows
        space.solution[rows, 1:] = 0
        space.residual[rows] = data[rows, None] * (np.arange(LANES) <= FOLDS)
        space.residual[rows, 0] -= noise[rows] * space.solution[rows, 0]
        piece.transfer(space.solution, gather=Move(solver.active))

    levels.each(start, solver.active)
    levels.write(space.residual, spare, solver.columns[: len(spare)], clear=False)
    levels.transfer(space.residual, solver.field_move(-1.0))
    tolerance = np.full(LANES, np.inf)
    tolerance[0] = P["tol"] * rounds.freedom
    tolerance[1 : 1 + FOLDS] = P["foldtol"] * rounds.freedom
    shift = solver.solve(tolerance, free=np.eye(LANES)[0], least=P["least"])[:, 0]
    beta = rounds.beta + unit * rounds.covariates.basis @ shift
    STEPS.append(solver.steps)
    levels.read(space.solution, spare, solved[: len(spare)])
    progress(0.7)
    values, mean, sd, components = _components(solver, unit)
    _solve_columns(solver, solved, len(spare))
    information = np.einsum("in,jn->ij", solver.columns, solved, dtype=np.float64)
    cov = inverse((information + information.T) / 2)
    # The folds share the coefficients of the fit on all rows, so each row's pull on those is taken back.
    leverage = np.minimum(np.einsum("in,in->n", np.einsum("ij,jn->in", cov, solved), solved) * (noise + variance), 0.8)
    inflation = leverage / (1 - leverage)
    fixed -= inflation * np.clip(unit * data - components.sum(axis=0), *_reach(rounds))
    cov = unit**2 * rounds.covariates.basis @ cov @ rounds.covariates.basis.T
    variance += inflation * np.minimum(noise + variance, np.inf if rounds.is_linear else 4.0)
    return CrossFit(values, unexplained, mean, sd, beta, cov, 1 / (unit**2 * noise.astype(float)), fixed, components, unit**2 * variance)


def _reach(rounds: Rounds) -> tuple[float, float]:
    return (-np.inf, np.inf) if rounds.is_linear else (-20.0, 20.0)


def _components(solver: Solver, unit: float) -> tuple[list[Floats], Array, Array, Floats]:
    """Each level's knots, its mean and SD over the rows, and its out-of-fold value at each row."""
    levels, work = solver.levels, solver.space.work
    count = len(levels.levels)
    taken = {stage.level: np.zeros_like(stage.gain) for stage in solver.sweep.stages}
    solver.sweep.subtract(solver.space.residual, P["polish"], taken)
    used = sorted({*solver.active, *taken})
    whole, held = np.empty(levels.count, np.float32), np.zeros((count, levels.count), np.float32)
    values, (mean, sd) = [np.zeros(len(level.keys), np.float32) for level in levels.levels], np.zeros((2, count))

    def blend(piece: Piece) -> None:
        rows = piece.rows
        knots = levels.knots[piece.slots[index]]
        knots *= np.float32(unit * solver.knot_variance[index])
        if index in taken:
            knots += np.float32(unit) * taken[index][piece.within[index]]
        work[rows].fill(0)
        piece.transfer(work, Move([index]))
        whole[rows], held[index, rows] = work[rows, 0], own_fold(work[rows], levels.fold[rows])

    levels.transfer(solver.space.solution, gather=Move(used))
    for index in used:
        levels.each(blend)
        values[index] = levels.distinct(index)
        mean[index], sd[index] = whole.mean(), whole.std()
    return values, mean, sd, held


def _solve_columns(solver: Solver, solved: Floats, done: int) -> None:
    """Solve for the covariates that found no room beside the folds."""
    levels, space, steps = solver.levels, solver.space, solver.steps
    spare = np.arange(1 + FOLDS, LANES)
    for first in range(done, len(solved), len(spare)):
        batch = slice(first, first + len(spare))
        used = spare[: len(solved[batch])]
        space.solution.fill(0)
        levels.write(space.residual, used, solver.columns[batch])
        solver.solve(np.inf, free=0.0, least=steps)
        levels.read(space.solution, used, solved[batch])
