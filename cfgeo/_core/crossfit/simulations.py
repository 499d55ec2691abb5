"""Evidence on the variances, from simulations that ride beside the data.

The data are in the first lane, and fifteen data sets simulated from the current variances in the others. A
variance is too small if the data put more energy on its knots than the simulations do: that difference is the score
of the restricted likelihood. All lanes take the same steps, so the comparison holds when the solver stops early.
"""

import numpy as np

from cfgeo._core.crossfit import algebra
from cfgeo._core.crossfit.kernels import CHUNK, Floats
from cfgeo._core.crossfit.lanes import LANES
from cfgeo._core.crossfit.levels import Levels, Move, Piece
from cfgeo._core.crossfit.solver import Solver
from cfgeo._core.crossfit.spectrum import Evidence
from cfgeo._core.families import Array

_SWEEP_SHORTFALL = 1.1  # one sweep understates the inverse covariance by about this much


class Simulations:
    """Random signs for every knot and row. They stay the same from round to round."""

    def __init__(self, levels: Levels, rng: np.random.Generator) -> None:
        self.levels = levels
        self.knot_bits = [level.spread(_bits(rng, len(level.own))) for level in levels.levels]
        self.row_bits = _bits(rng, levels.count)
        self.amplitude = [levels.amplitude(index) for index in range(len(levels.levels))]
        self.counted = [amplitude**-2 for amplitude in self.amplitude]
        for level, counted in zip(levels.levels, self.counted, strict=True):
            counted[level.copies] = 0

    def load(self, solver: Solver, data: Floats) -> None:
        """Set the residual of the current solution, for the data and the simulations."""
        levels, space = self.levels, solver.space

        def work(piece: Piece) -> None:
            algebra.simulate_rows(*piece.span, data, self.row_bits, solver.noise, space.solution, space.residual)
            for index in solver.active:
                slots = piece.slots[index]
                signs = (self.knot_bits[index][slots], self.amplitude[index][slots])
                algebra.simulate_knots(piece.knots[index], *signs, solver.knot_variance[index])
            piece.transfer(space.residual, Move(solver.active))

        levels.transfer(space.solution, gather=Move(solver.active))
        levels.each(work)

    def weigh(self, solver: Solver, band_variance: Array, noises: list[Floats], like: Evidence | None) -> Evidence:
        """Compare the solved lanes. `noises` are the estimated parts of the noise variance, per row.

        The information only steers the search, so it may be rescaled from the earlier evidence `like` to save a sweep.
        """
        levels, space = self.levels, solver.space
        shares = levels.ladder.knot_variance(levels.ladder.bands * band_variance)
        knot_energy = np.zeros((len(shares), levels.chunks, LANES), np.float32)
        row_energy = np.empty((len(noises), levels.chunks, LANES), np.float32)

        def work(piece: Piece) -> None:
            chunks, rows = piece.chunks, np.append(np.arange(*piece.span, CHUNK), piece.rows.stop)
            for index in solver.active:
                first = levels.chunk_slots[index]
                edges = first[chunks.start : chunks.stop + 1] - first[0]
                algebra.energy(edges, levels.level_knots[index], self.counted[index], knot_energy[index, chunks])
            for noise, out in zip(noises, row_energy, strict=True):
                algebra.energy(rows, space.solution, noise, out[chunks])

        levels.transfer(space.solution, gather=Move(solver.active))
        levels.each(work)
        by_level = knot_energy.sum(axis=1, dtype=np.float64)
        energy = np.vstack([shares.T @ by_level, row_energy.sum(axis=1, dtype=np.float64)]) + 1e-30
        observed, expected = energy[:, 0], energy[:, 1:].mean(axis=1)
        if like is None:
            information = _SWEEP_SHORTFALL / 2 * _average_information(solver, shares, noises)
            ratio = np.sqrt(expected / observed)  # to the scale of the expected information
        else:
            information, ratio = like.information, expected / like.expected
        freedom = solver.knot_variance * by_level[:, 1:].mean(axis=1)
        return Evidence(len(band_variance), observed, expected, information * ratio * ratio[:, None], freedom)


def _average_information(solver: Solver, shares: Array, noises: list[Floats]) -> Array:
    """V' P V, where V has each term's own fitted values in a lane and P is the sweep with X projected out.

    The knots must hold the gather of the solution. They and the residual are overwritten.
    """
    levels, space = solver.levels, solver.space
    bands, terms = shares.shape[1], shares.shape[1] + len(noises)
    blend = Move(solver.active, scale=np.pad(shares, ((0, 0), (0, LANES - bands))).astype(np.float32))

    def fill(piece: Piece) -> None:
        for index in solver.active:
            algebra.copy_first_lane(piece.knots[index])
        space.residual[piece.rows].fill(0)
        piece.transfer(space.residual, blend)
        for lane, noise in enumerate(noises, bands):
            space.residual[piece.rows, lane] = noise[piece.rows] * space.solution[piece.rows, 0]

    levels.each(fill)
    solver.project(space.residual)
    solver.sweep.apply(space.work)
    out = np.empty((levels.chunks, LANES, LANES), np.float32)
    levels.each(lambda piece: algebra.gram(*piece.span, space.residual, space.work, out))
    gram = algebra.add_up(out)[:terms, :terms]
    return (gram + gram.T) / 2


def _bits(rng: np.random.Generator, count: int) -> algebra.Bits:
    return rng.integers(0, 2**16, count, np.uint16)
