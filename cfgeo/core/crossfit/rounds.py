"""The rounds that settle the variances and the working response."""

from dataclasses import dataclass, replace

import numpy as np

from cfgeo.core.crossfit import spectrum
from cfgeo.core.crossfit.kernels import Floats
from cfgeo.core.crossfit.levels import Levels
from cfgeo.core.crossfit.solver import Solver, Workspace, whiten
from cfgeo.core.crossfit.spectrum import Evidence, Simulations
from cfgeo.core.crossfit.variance import error_variance
from cfgeo.core.crossfit.working import Belief, linearise
from cfgeo.core.families import Array
from cfgeo.core.glm import starting_link
from cfgeo.core.types import Glm, Noise, Problem, Progress

P = dict(rounds=20, tol=0.02, stop=0.02, gain=0.5, gainrel=0.003, tail=0.5, inner=2, verbose=0, v0=0.5, s0=0.05)
STEPS = []


class Rounds:
    """The working linear model of rows in the order of `levels`, improved round by round.

    It works in `unit`s of the linear predictor and on whitened covariates, to suit single precision.
    """

    def __init__(self, problem: Problem, glm: Glm, levels: Levels) -> None:
        family = replace(problem.family, alpha=0.0)  # the nugget plays the negative binomial's part
        self.problem, self.family, self.levels, self.space = problem, family, levels, Workspace.of(levels)
        self.is_linear = family.link_name == "identity"
        self.unit = float(np.sqrt(glm.dispersion * np.mean(1 / problem.weights))) if self.is_linear else 1.0
        self.columns, self.basis = whiten(problem.design, problem.design)
        self.beta = glm.beta
        self.band_variance = np.full(levels.ladder.bands.shape[1], P["v0"] / levels.ladder.bands.shape[1])
        self.noise, self.fits_dispersion, self.fits_nugget = _first_noise(problem, glm, self.unit)
        self.link = link = self.fixed_part()
        if not self.is_linear:
            near = starting_link(family, problem.y, problem.weights, np.average(problem.y, weights=problem.weights))
            self.belief = Belief((link + near) / 2, link, np.full(len(link), P["v0"]))
        self.link_variance = np.zeros(len(link))
        self.freedom = len(link) / 10
        terms = len(self.band_variance) + self.fits_dispersion + self.fits_nugget
        self.pace, self.last_step = np.ones(terms), np.zeros(terms)

    @property
    def variance(self) -> Array:
        """Of each level."""
        return self.levels.ladder.bands @ self.band_variance

    @property
    def unresolved(self) -> float:
        """The part of the noise that belongs to scales finer than the ladder, by extrapolating the variances."""
        coarser, finest = self.band_variance[-2:]
        room = self.noise.nugget if self.fits_nugget else 0.0
        if self.is_linear and not self.fits_nugget:
            room = self.noise.dispersion / self.problem.weights[0] / 2
        return float(min(finest * min(finest / coarser, P["tail"]), room))

    def fixed_part(self) -> Array:
        return np.einsum("ij,j->i", self.problem.design, self.beta) + self.problem.offset

    def linearise(self, steps: int) -> tuple[Floats, Floats]:
        """Renew the working response. Returns what the field must explain, and the variance of its noise."""
        problem = self.problem
        if self.is_linear:
            self.response, self.scatter = problem.y, 1 / problem.weights
        else:
            self.response, self.scatter = np.empty((2, len(problem.y)))
            settings = (self.noise, self.unresolved, steps)

            def block(rows: slice) -> None:
                data = (problem.y[rows], problem.weights[rows], self.belief.rows(rows), self.link_variance[rows])
                self.response[rows], self.scatter[rows] = linearise(self.family, *data, *settings)

            self.levels.pool.blocks(block, len(problem.y), 16_384)
        # The floor keeps single precision sound on data without noise, and the cap on rows without information.
        self.own_noise = np.minimum(self.noise.dispersion * self.scatter, 1e8)
        noise = np.maximum(self.own_noise + self.noise.nugget, 1e-5 * self.band_variance.sum())
        data = np.clip((self.response - self.fixed_part()) / self.unit, -1e8, 1e8)
        return data.astype(np.float32), noise.astype(np.float32)

    def absorb(self, solver: Solver, data: Floats, shift: Array) -> float:
        """Take in the first lane's solution. Returns how far the fit moved, as a noise-weighted sum of squares."""
        space, before = self.space, self.link
        dual = space.solution[:, 0].astype(np.float64)
        self.link = self.fixed_part() + self.unit * (data - solver.noise * dual - space.residual[:, 0])
        self.beta = self.beta + self.unit * self.basis @ shift
        self.dual = dual
        return float(((self.link - before) ** 2 / solver.noise).sum()) / self.unit**2

    def run(self, rng: np.random.Generator, progress: Progress) -> Evidence:
        """Alternate between fitting and revising the variances, until neither changes much."""
        simulations = Simulations(self.levels, rng)
        STEPS.clear()
        for count in range(P["rounds"]):
            data, noise = self.linearise(P["inner"] if count else 5)
            solver = Solver(self.levels, self.space, self.columns, self.variance, noise)
            simulations.load(solver, data, True)
            tolerance = np.full(16, np.inf)
            tolerance[0] = P["tol"] * self.freedom
            moved = self.absorb(solver, data, solver.solve(tolerance)[:, 0])
            STEPS.append(solver.steps)
            evidence = simulations.weigh(solver, self.band_variance, self._estimated_noises())
            self.freedom = float(evidence.level_freedom.sum()) + len(self.columns)
            if not self.is_linear:
                self._revise_belief(noise)
            gain = self._revise_variances(evidence)
            if P["verbose"]:
                print(count, solver.steps, np.sqrt(self.band_variance).round(3), self.noise, "edf %.1f moved %.3f gain %.2f" % (self.freedom, moved / self.freedom, gain))
            progress(0.85 * (1 - 0.7 ** (count + 1)))
            settled = self.is_linear or moved < P["stop"] * self.freedom
            if settled and gain < P["gain"] + P["gainrel"] * self.freedom:
                break
        return evidence

    def _estimated_noises(self) -> list[Floats]:
        own = [self.own_noise.astype(np.float32)] if self.fits_dispersion else []
        return own + ([self.levels.ones * np.float32(self.noise.nugget)] if self.fits_nugget else [])

    def _revise_belief(self, noise: Floats) -> None:
        self.link_variance = error_variance(self.levels, self.variance, noise, self.space.work)
        other = self.link_variance / np.maximum(1 - self.link_variance / noise, 0.2)
        self.belief = Belief(self.link, self.link - other * self.dual, other)

    def _revise_variances(self, evidence: Evidence) -> float:
        bands = len(self.band_variance)
        noises = [self.noise.dispersion] * self.fits_dispersion + [self.noise.nugget] * self.fits_nugget
        current = np.append(self.band_variance, noises)
        step, gain = spectrum.best_step(np.log(current), evidence, bands, self.fits_nugget)
        self.pace[step * self.last_step < -0.2] /= 2  # a term that swings to and fro has too little information
        self.last_step = step
        new = current * np.exp(step * self.pace)
        self.band_variance = np.clip(new[:bands], 1e-12, np.inf if self.is_linear else 25.0)
        self.noise = Noise(
            float(new[bands]) if self.fits_dispersion else 1.0, float(max(new[-1], 1e-12)) if self.fits_nugget else 0.0
        )
        return gain


def _first_noise(problem: Problem, glm: Glm, unit: float) -> tuple[Noise, bool, bool]:
    """The noise to start from, and whether the data can tell its dispersion and its nugget."""
    family, y = problem.family, problem.y
    if family.is_proportion and ((y == 0) | (y == 1)).all():
        return Noise(), False, False
    even = family.name == "gamma" or family.link_name == "identity"
    nugget = not even or bool(np.ptp(problem.weights) > 0)
    dispersion = glm.dispersion / unit**2 / 2 if family.has_dispersion else 1.0
    return Noise(dispersion, P["s0"] * nugget), family.has_dispersion, nugget
