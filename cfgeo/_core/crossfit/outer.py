"""The outer iterations: a working linear model (IRLS) and a REML step for its variances, by turns.

This is penalised quasi-likelihood (Breslow and Clayton 1993), with the working response of `working`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit import reml
from cfgeo._core.crossfit.binary_steps import BinarySteps
from cfgeo._core.crossfit.covariates import Covariates
from cfgeo._core.crossfit.curves import Curves
from cfgeo._core.crossfit.errors import error_variance, total_variance
from cfgeo._core.crossfit.led import ShortCuts
from cfgeo._core.crossfit.noise import NoiseVariances
from cfgeo._core.crossfit.propagation import propagate, trial_share
from cfgeo._core.crossfit.protocol import Term
from cfgeo._core.crossfit.rows import Rows
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.crossfit.solver import MAX_NOISE, Solver, Workspace
from cfgeo._core.crossfit.terms.changing import ChangingTerm
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.crossfit.variances import Score, VarianceComponents
from cfgeo._core.crossfit.working import Posterior, QuasiLikelihood
from cfgeo._core.glm import linear_predictor
from cfgeo._core.types import Glm, Problem, Progress

MAX_ITERATIONS = 50  # four to seven are usual

# Tolerances, as shares of the fit's effective degrees of freedom, which is about the chi-square of its own error.
_SOLVED = 0.03  # a step of the solver
_SETTLED = 0.03  # the move of the fitted values in one iteration
_AGREED = 0.01  # the move of the variances...
_ALWAYS_AGREED = 0.25  # ...plus this much log likelihood

# On hard data the iterations can go round in a circle. So after some time each working model is averaged with the last,
# and the variances' steps shrink like 1 / iterations, which still reaches any fixed point (Robbins and Monro 1951).
_PATIENCE = 15
_SLOWING = 4
_LATE_STEPS = 20  # of the solver at least, since its own error can be what goes round

_START_EDF = 0.1  # per row
_FIRST_NEWTON_STEPS = 5  # of each row from its starting value; after that one is enough
_LEAST_STEPS = 2  # of the solver: the first is steepest descent
_LEAST_LINEAR_ITERATIONS = 3  # a linear model has no working response to wait for, but its solves are incomplete
_FRESH_INFORMATION = (True, True, False, False)  # by turns, whether an iteration measures it anew or rescales it
_LATE_CHANGE = 0.03  # of the terms' variance in the last revision: enough to move the predicted means
_PROGRESS_LEFT = 0.7  # after each iteration, as a share of what was left before

_NOISE_FLOOR = 1e-4  # of the terms' variance: on data without noise, single precision would not hold
_MAX_RESPONSE = 1e8  # single precision still holds its square
# An event that was all but impossible has a huge working residual and next to no weight. It gets a little more weight,
# which keeps its score and lets single precision hold the residual.
_LONGEST_RESIDUAL = 500.0
_LEAST_CAVITY_SHARE = 0.2  # of a row's precision that comes from the others: the variances are too rough for less
# With a noise variance below the first, on the link scale, the likelihood is all but normal. REML then judges the noise
# well, and the cavities, which are far wider than it, cannot. From the second they judge it alone.
_PRECISE = (0.02, 0.05)


class OuterIterations:
    """The working linear model of a problem whose rows are in the solver's order. The field is the first term.

    It works in `unit`s of the linear predictor, to suit single precision.
    """

    def __init__(
        self,
        problem: Problem,
        glm: Glm,
        rows: Rows,
        field: FieldTerm,
        others: Sequence[Term],
        site_count: int,
        rng: np.random.Generator,
    ) -> None:
        self.site_count = site_count
        self.problem = problem
        self.family = problem.family.with_nugget(0.0)  # the nugget is estimated here, with the other variances
        self.rows = rows
        self.field = field
        self.terms: list[Term] = [field, *others]
        self.space = Workspace.of(rows)
        self.unit = float(np.sqrt(glm.dispersion * np.mean(1 / problem.weights))) if self.family.is_linear else 1.0
        has_site_term = any(not term.crossed for term in others)
        self.noise = self._noise_variances(glm.dispersion / self.unit**2, has_site_term)
        self.curves = self._curves()
        blocks = [*(term.variances for term in self.terms), self.curves.variances, self.noise]
        self.components = VarianceComponents(blocks)
        self.covariates = Covariates(problem.design, self.curves, rows.pool)
        self._traces = reml.StochasticTraces(rows, len(self.curves.rows.solution), rng)
        self.beta = glm.beta
        self.fixed = linear_predictor(problem, glm.beta, rows.pool)
        self.link = self.fixed
        self.edf = _START_EDF * rows.count
        self.working_noise = rows.ones  # the variance of each row's noise in the last solve
        self._damped: tuple[Array, Floats] | None = None  # the last working response and its noise, on hard data
        self.unfinished: tuple[str, ...] = ()
        self.is_led = False  # whether the next run starts where a pilot fit ended
        self._short_cuts: ShortCuts | None = None  # of the last run, if it did
        self._worst_miss = 0.0  # of any row's working response in the last solve, in SDs of its noise
        self._has_run = False
        self._is_binary = problem.support == "binary"
        self._binary_steps = BinarySteps(self.family, self.components) if self._is_binary else None
        if not self.family.is_linear:
            mean = np.average(problem.y, weights=problem.weights)
            near = self.family.starting_link(problem.y, problem.weights, mean)
            prior = np.full(rows.count, total_variance(self.terms))
            self.posterior = Posterior((self.link + near) / 2, np.zeros(rows.count), self.link, prior)

    def _noise_variances(self, plain_dispersion: float, has_site_term: bool) -> NoiseVariances:
        return NoiseVariances(self.problem, plain_dispersion, self.field.variances.names[-1], has_site_term)

    def _curves(self) -> Curves:
        return Curves(self.problem)

    @property
    def unresolved(self) -> float:
        """The part of the noise that counts as field."""
        return self.noise.unresolved(self.field.finer_scales) + self.passing_detail

    @property
    def passing_detail(self) -> float:
        """Of that, the part that belongs to a changing field."""
        finest = sum(float(term.variances.variance[-1]) for term in self.terms if isinstance(term, ChangingTerm))
        return self.noise.passing_detail(finest, self.field.finer_scales)

    @property
    def likelihood(self) -> QuasiLikelihood:
        return QuasiLikelihood(self.family, self.noise.noise, self.unresolved + self.noise.site_variance)

    def start_at(self, link: Array, variance: Array) -> None:
        """Begin with what another fit says of each row's linear predictor."""
        self.link = link
        self.posterior = Posterior(link, variance, link, variance)

    @property
    def was_misled(self) -> bool:
        """Whether the last run started from a pilot that its rows did not bear out."""
        return self._short_cuts is not None and not self._short_cuts.hold

    @property
    def _hurry(self) -> ShortCuts | None:
        """The short cuts, while they hold."""
        return None if self.was_misled else self._short_cuts

    def run(self, progress: Progress, most: int | None = None, may_give_up: bool = False) -> Score:
        """Alternate between fitting and revising the variances, until neither changes much or at `most` that often.

        A second call goes on from where the first stopped. One that `may_give_up` stops as soon as it `was_misled`.
        """
        self.unfinished = ()
        self._damped = None
        self.components.top_pace = 1.0
        self._short_cuts = ShortCuts(self.problem, self.components, not self._has_run) if self.is_led else None
        self.is_led = False
        score = None
        for count in range(most or MAX_ITERATIONS):
            data, noise = self.linearise(1 if count or self._has_run else _FIRST_NEWTON_STEPS)
            if count >= _PATIENCE:
                self.components.top_pace = _PATIENCE / (_PATIENCE + _SLOWING * (count + 1 - _PATIENCE))
                self._damped = (self.fixed + self.unit * data, noise)
            fresh = _FRESH_INFORMATION[count % len(_FRESH_INFORMATION)]
            moved, score = self._fit(data, noise, None if fresh else score)
            before = total_variance(self.terms)
            scored = self.components.values
            change = self._revise(score)
            if self._hurry:
                change = self._hurry.check_step(change, scored, score)
            if may_give_up and self.was_misled:
                return score
            progress(1 - _PROGRESS_LEFT ** (count + 1))
            if self._is_settled(count + 1, moved) and change < _ALWAYS_AGREED + _AGREED * self.edf:
                break
        else:
            self.unfinished = (f"the variances were still changing after {MAX_ITERATIONS} iterations",)
        assert score is not None
        if self._hurry:
            self._hurry.finish(scored, score)
        if not self.family.is_linear and abs(total_variance(self.terms) - before) > _LATE_CHANGE:
            variance = error_variance(self.terms, self.working_noise, self.space.work)
            self.posterior = self.posterior.with_variance(variance)
        self._has_run = True
        return score.moved(self.components.values / scored)

    def _is_settled(self, iterations: int, moved: float) -> bool:
        """Whether the fitted values are near enough for the last solve to finish the work."""
        if self._hurry:
            return self._hurry.is_near(moved, self._worst_miss, self.working_noise)
        if self.family.is_linear:
            return iterations >= _LEAST_LINEAR_ITERATIONS
        return moved < _SETTLED * self.edf

    def linearise(self, steps: int) -> tuple[Floats, Floats]:
        """Renew the working response. Returns what the terms must explain, and the variance of its noise."""
        problem = self.problem
        likelihood = self.likelihood
        floor = self.floor
        data, noise = np.empty((2, self.rows.count), np.float32)

        def block(rows: slice) -> None:
            y = problem.y[rows]
            weights = problem.weights[rows]
            if self.family.is_linear:
                response = y
                variance = likelihood.noise.dispersion / weights + likelihood.noise.nugget
            else:
                posterior = self.posterior.take(rows)
                if self._is_binary:
                    parabola = propagate(self.family.link, y, weights, posterior.cavity_mean, posterior.cavity_variance)
                elif self._short_cuts:  # few iterations follow that could mend it
                    parabola = likelihood.linearise_fully(y, weights, posterior)
                else:
                    parabola = likelihood.linearise(y, weights, posterior, steps)
                if self._hurry:  # the move that matters is the one from where the likelihood was linearised
                    self.link[rows] = parabola.centre
                variance = 1 / np.maximum(parabola.weight, np.abs(parabola.score) / _LONGEST_RESIDUAL + 1 / MAX_NOISE)
                response = parabola.centre + parabola.score * variance
            data[rows] = np.clip((response - self.fixed[rows]) / self.unit, -_MAX_RESPONSE, _MAX_RESPONSE)
            noise[rows] = np.minimum(variance, MAX_NOISE) + floor

        self.rows.pool.blocks(block, self.rows.count)
        if not self.family.is_linear:
            del self.posterior  # it is spent, and the solver needs the room
        if self._damped is None or self.family.is_linear:
            return data, noise
        earlier, earlier_noise = self._damped
        share = earlier_noise / (earlier_noise + noise)
        data[:] = share * data + (1 - share) * (earlier - self.fixed) / self.unit
        return data, 2 * share * noise

    def last_model(self) -> tuple[Floats, Floats]:
        """As `linearise`, when no iteration will follow. What only they need is given up."""
        model = self.linearise(1)
        self.working_noise = model[1]
        del self.link
        return model

    def release(self) -> None:
        """Give up the largest arrays, when no solve will follow."""
        del self.space, self.fixed, self.covariates.columns
        self.field.release()
        self.rows.tidy()

    def _solve(self, data: Floats, noise: Floats) -> tuple[Solver, float]:
        """Fit the working model. Also returns how far the fit moved."""
        self.working_noise = noise
        solver = Solver(self.rows, self.terms, self.space, self.covariates, noise)
        self._traces.load(solver, data, self.beta / self.unit)
        tolerance = np.where(np.arange(LANES) == 0, _SOLVED * self.edf, np.inf)
        shift = solver.solve(tolerance, least=_LEAST_STEPS if self._damped is None else _LATE_STEPS)[:, 0]
        if not self.family.is_linear:  # only the working response needs fitted values
            solver.preconditioner.absorb(self.space.residual)
        return solver, self._take_solution(solver, data, shift)

    def _fit(self, data: Floats, noise: Floats, like: Score | None) -> tuple[float, Score]:
        """One iteration's fit. Returns how far it moved, and the score of the variances."""
        solver, moved = self._solve(data, noise)
        while self._hurry and self._hurry.needs_warm_up(self._worst_miss):
            self._revise_cavities(solver)
            solver, moved = self._solve(*self.linearise(1))
        score = reml.score(solver, self.noise.parts(solver.noise - self.floor), like)
        self.edf = float(score.expected[: self.components.slices[-1].start].sum()) + self.covariates.fixed_count
        return moved, score if self.family.is_linear else self._revise_posterior(solver, score)

    def _revise(self, score: Score) -> float:
        """Revise the variances. Returns the size of the move, in units of log likelihood."""
        if self._binary_steps is None:
            return self.components.revise(score)
        return self._binary_steps.revise(
            score, self.posterior, self.link.mean() - self.problem.offset.mean() + self.problem.offset
        )

    def _take_solution(self, solver: Solver, data: Floats, shift: Array) -> float:
        """Take in the first lane's solution. Returns how far the fit moved, as a noise-weighted sum of squares."""
        space = self.space
        old_link = self.link
        old_fixed = self.fixed
        self.beta = self.beta + self.unit * self.covariates.basis @ shift
        self.link = np.empty(self.rows.count)
        self.fixed = np.empty(self.rows.count)

        def block(rows: slice) -> tuple[float, float]:
            fitted = data[rows] - solver.noise[rows] * space.solution[rows, 0] - space.residual[rows, 0]
            self.link[rows] = old_fixed[rows] + self.unit * fitted
            self.fixed[rows] = linear_predictor(self.problem.take(rows), self.beta)
            square = (self.link[rows] - old_link[rows]) ** 2
            return float((square / solver.noise[rows]).sum()), float((square / np.sqrt(solver.noise[rows])).max() / 2)

        moves, misses = zip(*self.rows.pool.blocks(block, self.rows.count), strict=True)
        self._worst_miss = max(misses)
        return sum(moves) / self.unit**2

    @property
    def floor(self) -> float:
        """Noise added to every row."""
        return _NOISE_FLOOR * total_variance(self.terms)

    def _revise_cavities(self, solver: Solver) -> Array:
        """Work out each row's cavity distribution. Returns the sums of `QuasiLikelihood.balance`."""
        problem = self.problem
        solver.retire()
        variance = error_variance(self.terms, solver.noise, self.space.work)
        self.posterior = Posterior(self.link, variance, *np.empty((2, len(variance))))
        likelihood = self.likelihood

        def block(rows: slice) -> Array:
            posterior = self.posterior.take(rows)
            left_out = trial_share(problem.weights[rows]) if self._is_binary else 1.0
            share = np.maximum(1 - left_out * posterior.variance / solver.noise[rows], _LEAST_CAVITY_SHARE)
            posterior.cavity_variance[:] = posterior.variance / share
            pull = left_out * self.space.solution[rows, 0]
            posterior.cavity_mean[:] = posterior.mean - posterior.cavity_variance * pull
            if not self.noise.names:
                return np.ones((2, 2))
            return likelihood.balance(problem.y[rows], problem.weights[rows], posterior)

        return np.sum(self.rows.pool.blocks(block, len(variance)), axis=0)

    def _revise_posterior(self, solver: Solver, score: Score) -> Score:
        """The `score`, with the noise judged by the new cavities."""
        sums = self._revise_cavities(solver)
        own = self.components.slices[-1]
        observed = score.observed.copy()
        balance = (sums[:, 0] / sums[:, 1])[[self.noise.fits_dispersion, self.noise.fits_nugget]]
        by_cavity = np.interp(solver.noise.mean(), _PRECISE, (0.0, 1.0))
        observed[own] += by_cavity * (score.expected[own] * balance - observed[own])
        return replace(score, observed=observed)
