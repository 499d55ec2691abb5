"""The variance of each scale, and of the noise, by restricted maximum likelihood with a smoothness prior.

The data ride in the first lane, and fifteen data sets simulated from the current variances in the others. A
variance is too small if the data put more energy on its knots than the simulations do. Both pass through the same
steps, so the comparison holds even when the solver stops early.
"""

from dataclasses import dataclass

import numpy as np

from cfgeo.core.crossfit import algebra
from cfgeo.core.crossfit.kernels import CHUNK, Floats
from cfgeo.core.crossfit.lanes import LANES
from cfgeo.core.crossfit.levels import Levels, Move, Piece
from cfgeo.core.crossfit.solver import Solver
from cfgeo.core.families import Array

P = dict(sd2=1.2, c2=0.0, nu=4, sd1=2.5, slope=-0.5, ssd=3.0, ai=1.3, trust=2.0, top=0.0, topm=0.0, lev=0.0, prox=0.3)


@dataclass(frozen=True)
class Evidence:
    """Per variance (the bands, then the noise terms): the data's energy, the simulations' and the information."""

    observed: Array
    expected: Array  # also the degrees of freedom that the term takes
    information: Array  # about relative changes in the variances
    level_freedom: Array


class Simulations:
    """Random signs for every knot and row. They stay the same from round to round."""

    def __init__(self, levels: Levels, rng: np.random.Generator) -> None:
        self.levels = levels
        self.knot_bits = np.concatenate([level.spread(_bits(rng, len(level.own))) for level in levels.levels])
        self.row_bits = _bits(rng, levels.count)
        self.counted = np.ones(len(levels.knots), np.float32)
        for level, slots in zip(levels.levels, levels.slots, strict=True):
            self.counted[slots][level.copies] = 0

    def load(self, solver: Solver, data: Floats, gathered: bool) -> None:
        """Set the residual of the current solution, for the data and the simulations."""
        levels, space = self.levels, solver.space

        def work(piece: Piece) -> None:
            algebra.simulate_rows(*piece.span, data, self.row_bits, solver.noise, space.solution, space.residual)
            for slots, variance in zip(piece.slots, solver.knot_variance, strict=True):
                algebra.simulate_knots(levels.knots[slots], self.knot_bits[slots], variance)
            piece.transfer(space.residual, Move(solver.active))

        levels.transfer(space.solution, gather=Move(solver.active))
        levels.each(work)

    def weigh(self, solver: Solver, band_variance: Array, noises: list[Floats]) -> Evidence:
        """Compare the solved lanes. `noises` are the estimated parts of the noise variance, per row."""
        levels, space = self.levels, solver.space
        shares = levels.ladder.knot_variance(levels.ladder.bands * band_variance)
        knot_energy = np.empty((len(shares), levels.chunks, LANES), np.float32)
        row_energy = np.empty((len(noises), levels.chunks, LANES), np.float32)
        bands, terms = len(band_variance), len(band_variance) + len(noises)
        scale = np.pad(shares, ((0, 0), (0, LANES - bands))).astype(np.float32)

        def work(piece: Piece) -> None:
            """Also put each term's own fitted values in a lane of the residual, which is free by now."""
            chunks, rows = slice(piece.first, piece.last), piece.rows
            for edges, slots, out in zip(levels.chunk_slots, piece.slots, knot_energy, strict=True):
                algebra.energy(edges[piece.first : piece.last + 1], levels.knots, self.counted, out[chunks])
                algebra.copy_first_lane(levels.knots[slots])
            space.residual[rows].fill(0)
            piece.transfer(space.residual, Move(solver.active, scale=scale))
            edges = np.append(np.arange(*piece.span, CHUNK), rows.stop)
            for k, noise in enumerate(noises):
                algebra.energy(edges, space.solution, noise, row_energy[k, chunks])
                np.multiply(noise[rows], space.solution[rows, 0], out=space.residual[rows, bands + k])

        levels.transfer(space.solution, gather=Move(solver.active))
        levels.each(work)
        by_level = knot_energy.sum(axis=1, dtype=np.float64)
        energy = np.vstack([shares.T @ by_level, row_energy.sum(axis=1, dtype=np.float64)]) + 1e-30
        observed, expected = energy[:, 0], energy[:, 1:].mean(axis=1)
        # Average information, with one sweep for the inverse covariance, brought to the scale of the expected one.
        ratio = np.sqrt(expected / observed)
        information = P["ai"] / 2 * _swept_gram(solver)[:terms, :terms] * ratio * ratio[:, None]
        return Evidence(observed, expected, information, solver.knot_variance * by_level[:, 1:].mean(axis=1))


def _swept_gram(solver: Solver) -> Array:
    """V' P V for the lanes V of the residual, where P is the sweep with X projected out."""
    levels, space = solver.levels, solver.space
    solver.project(space.residual)
    solver.sweep.apply(space.work)
    out = np.empty((levels.chunks, LANES, LANES), np.float32)
    levels.each(lambda piece: algebra.gram(*piece.span, space.residual, space.work, out))
    gram = algebra.add_up(out)
    return (gram + gram.T) / 2


def _bits(rng: np.random.Generator, count: int) -> algebra.Bits:
    return rng.integers(0, 2**16, count, np.uint16)


def best_step(log_variance: Array, evidence: Evidence, bands: int, nugget: bool) -> tuple[Array, float]:
    """The change in the log variances that maximises the approximate posterior, and the log posterior gained.

    The log likelihood is taken as quadratic in the variances themselves, which holds for weak and strong scales alike.
    """
    score, information = (evidence.observed - evidence.expected) / 2, evidence.information
    contrast, centre, freedom = _prior(len(log_variance), bands, nugget)

    def loss(step: Array) -> float:
        change, z = np.expm1(step), contrast @ (log_variance + step) - centre
        return P["prox"] * step @ step / 2 + change @ (information @ change / 2 - score) + (freedom + 1) @ np.log1p(z * z / freedom) / 2

    step, trust = np.zeros(len(score)), P["trust"]
    start = best = loss(step)
    for _ in range(25):
        ratio, z = np.exp(step), contrast @ (log_variance + step) - centre
        pull, weight = (information @ (ratio - 1) - score) * ratio, (freedom + 1) / (freedom + z * z)
        gradient = P["prox"] * step + pull + contrast.T @ (weight * z)
        hessian = information * ratio * ratio[:, None] + (contrast.T * weight) @ contrast
        hessian += np.diag(np.maximum(pull, 0) + P["prox"])
        free = (np.abs(step) < trust) | (gradient * step > 0)
        move = np.zeros(len(step))
        move[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        for shrink in 0.5 ** np.arange(8):
            trial = np.clip(step + shrink * move, -trust, trust)
            if (value := loss(trial)) < best:
                break
        else:
            break
        step, gain, best = trial, best - value, value
        if gain < 0.003:
            break
    return step, start - best


def _prior(terms: int, bands: int, nugget: bool) -> tuple[Array, Array, Array]:
    """Contrasts of the log variances that have Student's t priors: the contrasts, their centres, their freedom."""
    unit = np.eye(terms)
    slopes = np.diff(unit[:bands], axis=0)
    parts = [(np.diff(slopes, axis=0), P["c2"], P["sd2"], P["nu"]), (slopes, P["slope"], P["sd1"], 100)]
    if P["top"]:
        parts.append((slopes[:1], P["topm"], P["top"], 100))
    if nugget:
        parts.append((unit[-1:] - unit[bands - 1], 0.0, P["ssd"], 3))
    return (
        np.vstack([rows / sd for rows, _, sd, _ in parts]),
        np.concatenate([np.full(len(rows), mean / sd) for rows, mean, sd, _ in parts]),
        np.concatenate([np.full(len(rows), float(freedom)) for rows, _, _, freedom in parts]),
    )
