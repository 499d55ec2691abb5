"""The rounds that settle the variances and the working response."""

from dataclasses import replace

import numpy as np

from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.kernels import Floats
from cfgeo._core.crossfit.lanes import LANES
from cfgeo._core.crossfit.levels import Levels
from cfgeo._core.crossfit.simulations import Simulations
from cfgeo._core.crossfit.solver import MAX_NOISE, Solver, Workspace
from cfgeo._core.crossfit.spectrum import Evidence, Spectrum
from cfgeo._core.crossfit.variance import error_variance
from cfgeo._core.crossfit.working import Belief, linearise, noise_balance
from cfgeo._core.families import Array
from cfgeo._core.glm import linear_predictor, starting_link
from cfgeo._core.types import Glm, Problem, Progress

MAX_ROUNDS = 15

# Tolerances, as shares of the fit's degrees of freedom.
_SOLVED = 0.03  # a step of the solver
_SETTLED = 0.03  # the move of the fitted values in one round
_AGREED = 0.01  # the move of the variances

_NOISE_FLOOR = 1e-4  # of the field's variance: on data without noise, single precision would not hold


class Rounds:
    """The working linear model of rows in the order of `levels`, improved round by round.

    It works in `unit`s of the linear predictor, to suit single precision.
    """

    def __init__(self, problem: Problem, glm: Glm, levels: Levels) -> None:
        family = replace(problem.family, alpha=0.0)  # the nugget plays the negative binomial's part
        self.problem, self.family, self.levels, self.space = problem, family, levels, Workspace.of(levels)
        self.is_linear = family.link_name == "identity"
        self.unit = float(np.sqrt(glm.dispersion * np.mean(1 / problem.weights))) if self.is_linear else 1.0
        self.spectrum = Spectrum(problem, levels.ladder, glm.dispersion / self.unit**2)
        self.beta = glm.beta
        self.fixed = linear_predictor(problem, glm.beta)
        self.link, count = self.fixed, len(problem.y)
        self.covariates = Covariates(problem.design, levels.pool)
        self.level_freedom = np.zeros(len(levels.levels))
        self.freedom = count / 10  # the fit's degrees of freedom, which set every tolerance
        if not self.is_linear:
            near = starting_link(family, problem.y, problem.weights, np.average(problem.y, weights=problem.weights))
            prior = np.full(count, self.spectrum.bands.sum())
            self.belief = Belief((self.link + near) / 2, np.zeros(count), self.link, prior)

    def run(self, rng: np.random.Generator, progress: Progress) -> Evidence:
        """Alternate between fitting and revising the variances, until neither changes much."""
        simulations, spectrum, evidence = Simulations(self.levels, rng), self.spectrum, None
        for count in range(MAX_ROUNDS):
            data, noise = self.linearise(1 if count else 5)
            moved, evidence = self._fit(simulations, data, noise, evidence if count % 4 > 1 else None)
            total = spectrum.bands.sum()
            change = spectrum.revise(evidence)
            progress(1 - 0.7 ** (count + 1))
            settled = count >= 2 if self.is_linear else moved < _SETTLED * self.freedom
            if settled and change < 0.25 + _AGREED * self.freedom:
                break
        if not self.is_linear and abs(spectrum.bands.sum() - total) > 0.03:  # enough to move the predicted means
            variance = error_variance(self.levels, spectrum.levels, noise, self.space.work)
            self.belief = replace(self.belief, variance=variance)
        assert evidence is not None
        return evidence

    def linearise(self, steps: int) -> tuple[Floats, Floats]:
        """Renew the working response. Returns what the field must explain, and the variance of its noise."""
        problem, settings = self.problem, (self.spectrum.noise, self.spectrum.unresolved, steps)
        data, noise = np.empty((2, len(problem.y)), np.float32)

        def block(rows: slice) -> None:
            y, weights = problem.y[rows], problem.weights[rows]
            if self.is_linear:
                response, variance = y, settings[0].dispersion / weights + settings[0].nugget
            else:
                response, variance = linearise(self.family, y, weights, self.belief.take(rows), *settings)
            data[rows] = np.clip((response - self.fixed[rows]) / self.unit, -1e8, 1e8)
            noise[rows] = np.minimum(variance, MAX_NOISE) + self._floor

        self.levels.pool.blocks(block, len(problem.y))
        if not self.is_linear:
            del self.belief  # it is spent, and the solver needs the room
        return data, noise

    def _fit(
        self, simulations: Simulations, data: Floats, noise: Floats, like: Evidence | None
    ) -> tuple[float, Evidence]:
        """One round's fit. Returns how far it moved, and its evidence on the variances."""
        spectrum = self.spectrum
        variance = self.levels.ladder.bands @ spectrum.moving
        solver = Solver(self.levels, self.space, self.covariates, variance, noise)
        simulations.load(solver, data)
        shift = solver.solve(np.where(np.arange(LANES) == 0, _SOLVED * self.freedom, np.inf), least=2)[:, 0]
        if not self.is_linear:  # only the working response needs fitted values
            solver.sweep.subtract(self.space.residual, 2)
        moved = self._absorb(solver, data, shift)
        evidence = simulations.weigh(solver, spectrum.moving, spectrum.noise_terms(noise - self._floor), like)
        self.level_freedom[solver.active] = evidence.level_freedom[solver.active]
        self.freedom = float(self.level_freedom.sum()) + len(self.covariates)
        return moved, evidence if self.is_linear else self._revise_belief(solver, evidence)

    def _absorb(self, solver: Solver, data: Floats, shift: Array) -> float:
        """Take in the first lane's solution. Returns how far the fit moved, as a noise-weighted sum of squares."""
        space, problem, before = self.space, self.problem, self.link
        self.beta, self.link = self.beta + self.unit * self.covariates.basis @ shift, np.empty(len(before))
        earlier, self.fixed = self.fixed, np.empty(len(before))

        def block(rows: slice) -> float:
            fitted = data[rows] - solver.noise[rows] * space.solution[rows, 0] - space.residual[rows, 0]
            self.link[rows] = earlier[rows] + self.unit * fitted
            self.fixed[rows] = linear_predictor(problem.take(rows), self.beta)
            return float(((self.link[rows] - before[rows]) ** 2 / solver.noise[rows]).sum())

        return sum(self.levels.pool.blocks(block, len(before))) / self.unit**2

    @property
    def _floor(self) -> float:
        """Noise added to every row."""
        return _NOISE_FLOOR * float(self.spectrum.bands.sum())

    def _revise_belief(self, solver: Solver, evidence: Evidence) -> Evidence:
        """Work out what the other rows say of each row, and judge the noise by that."""
        problem, spectrum = self.problem, self.spectrum
        variance = error_variance(self.levels, solver.variance, solver.noise, self.space.work)
        self.belief = Belief(self.link, variance, *np.empty((2, len(variance))))
        settings = (spectrum.noise, spectrum.unresolved)

        def block(rows: slice) -> Array:
            belief = self.belief.take(rows)
            belief.other_variance[:] = belief.variance / np.maximum(1 - belief.variance / solver.noise[rows], 0.2)
            belief.other_centre[:] = belief.centre - belief.other_variance * self.space.solution[rows, 0]
            if not (spectrum.fits_dispersion or spectrum.fits_nugget):
                return np.ones((2, 2))
            return noise_balance(self.family, problem.y[rows], problem.weights[rows], belief, *settings)

        sums = np.sum(self.levels.pool.blocks(block, len(variance)), axis=0)
        ratio, bands = (sums[:, 0] / sums[:, 1])[[spectrum.fits_dispersion, spectrum.fits_nugget]], len(spectrum.bands)
        return replace(evidence, observed=np.append(evidence.observed[:bands], evidence.expected[bands:] * ratio))
