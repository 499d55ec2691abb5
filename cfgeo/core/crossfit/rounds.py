"""The rounds that settle the variances and the working response."""

from dataclasses import replace

import numpy as np

from cfgeo.core.crossfit.covariates import Covariates
from cfgeo.core.crossfit.kernels import Floats
from cfgeo.core.crossfit.lanes import LANES
from cfgeo.core.crossfit.levels import Levels
from cfgeo.core.crossfit.simulations import Simulations
from cfgeo.core.crossfit.solver import MAX_NOISE, Solver, Workspace
from cfgeo.core.crossfit.spectrum import Evidence, Spectrum
from cfgeo.core.crossfit.variance import error_variance
from cfgeo.core.crossfit.working import Belief, linearise, noise_balance
from cfgeo.core.families import Array
from cfgeo.core.glm import linear_predictor, starting_link
from cfgeo.core.types import Glm, Problem, Progress

P = dict(rounds=15, tol=0.03, stop=0.03, gain=0.25, gainrel=0.01, inner=1, verbose=0, floor=1e-4, block=4096, polish=2)
STEPS = []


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
        self.covariates = Covariates(problem.design)
        self.freedom = count / 10  # the fit's degrees of freedom, which set every tolerance
        if not self.is_linear:
            near = starting_link(family, problem.y, problem.weights, np.average(problem.y, weights=problem.weights))
            prior = np.full(count, self.spectrum.bands.sum())
            self.belief = Belief((self.link + near) / 2, np.zeros(count), self.link, prior)

    def run(self, rng: np.random.Generator, progress: Progress) -> Evidence:
        """Alternate between fitting and revising the variances, until neither changes much."""
        simulations, spectrum = Simulations(self.levels, rng), self.spectrum
        STEPS.clear()
        evidence = None
        for count in range(P["rounds"]):
            data, noise = self.linearise(P["inner"] if count else 5)
            solver = Solver(self.levels, self.space, self.covariates, spectrum.levels, noise)
            simulations.load(solver, data)
            tolerance = np.where(np.arange(LANES) == 0, P["tol"] * self.freedom, np.inf)
            shift = solver.solve(tolerance, least=2)[:, 0]
            solver.sweep.subtract(self.space.residual, 0 if self.is_linear else P["polish"])
            moved = self.absorb(solver, data, shift)
            STEPS.append(solver.steps)
            noises = spectrum.noise_terms(noise - self._floor)
            evidence = simulations.weigh(solver, spectrum.bands, noises, evidence if count % 4 > 1 else None)
            self.freedom = float(evidence.level_freedom.sum()) + len(self.covariates)
            if not self.is_linear:
                evidence = self._revise_belief(solver, evidence)
            total = spectrum.bands.sum()
            change = spectrum.revise(evidence)
            if P["verbose"]:
                print(count, solver.steps, np.sqrt(spectrum.bands).round(3), "%.3f %.4f" % (spectrum.noise.dispersion, spectrum.noise.nugget), "edf %.1f moved %.3f gain %.2f" % (self.freedom, moved / self.freedom, change))
            progress(1 - 0.7 ** (count + 1))
            settled = count >= 2 if self.is_linear else moved < P["stop"] * self.freedom
            if settled and change < P["gain"] + P["gainrel"] * self.freedom:
                break
        if not self.is_linear and abs(spectrum.bands.sum() - total) > 0.03:
            variance = error_variance(self.levels, spectrum.levels, noise, self.space.work)
            self.belief = replace(self.belief, variance=variance)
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

        self.levels.pool.blocks(block, len(problem.y), P["block"])
        return data, noise

    def absorb(self, solver: Solver, data: Floats, shift: Array) -> float:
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
        """Noise added to every row: on data that have none, single precision would not hold."""
        return P["floor"] * float(self.spectrum.bands.sum())

    def _revise_belief(self, solver: Solver, evidence: Evidence) -> Evidence:
        """Work out what the other rows say of each row, and judge the noise by that."""
        problem, spectrum = self.problem, self.spectrum
        variance = error_variance(self.levels, spectrum.levels, solver.noise, self.space.work)
        self.belief = Belief(self.link, variance, *np.empty((2, len(variance))))
        settings = (spectrum.noise, spectrum.unresolved)

        def block(rows: slice) -> Array:
            belief = self.belief.take(rows)
            belief.other_variance[:] = belief.variance / np.maximum(1 - belief.variance / solver.noise[rows], 0.2)
            belief.other_centre[:] = belief.centre - belief.other_variance * self.space.solution[rows, 0]
            if not (spectrum.fits_dispersion or spectrum.fits_nugget):
                return np.ones((2, 2))
            return noise_balance(self.family, problem.y[rows], problem.weights[rows], belief, *settings)

        sums = np.sum(self.levels.pool.blocks(block, len(variance), P["block"]), axis=0)
        ratio, bands = (sums[:, 0] / sums[:, 1])[[spectrum.fits_dispersion, spectrum.fits_nugget]], len(spectrum.bands)
        return replace(evidence, observed=np.append(evidence.observed[:bands], evidence.expected[bands:] * ratio))
