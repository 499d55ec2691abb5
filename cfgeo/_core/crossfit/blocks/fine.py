"""The fine scales of one block, given the coarse ones, the coefficients and the variances.

With V the covariance of the fine scales and the noise, and R the columns `[z, X]` less their coarse parts `Z u`,

    R' V^-1 R + u' G^-1 u

is `[z, X]' (K + N)^-1 [z, X]`, which gives generalised least squares. That form is least at the exact `u`, so the error
that binning makes in `u` enters only squared. V has a short range, so a block with its halo gives its own rows of
`V^-1 R`.
"""

from dataclasses import dataclass, replace

import numpy as np

from cfgeo._core.arrays import Array, Floats
from cfgeo._core.crossfit.blocks.block import Block, inside
from cfgeo._core.crossfit.blocks.coarse import Bins, Coarse
from cfgeo._core.crossfit.blocks.lottery import site_lottery
from cfgeo._core.crossfit.blocks.plan import Plan
from cfgeo._core.crossfit.errors import error_variance
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.noise import NoiseVariances
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.protocol import Term
from cfgeo._core.crossfit.rows import FOLDS, Rows
from cfgeo._core.crossfit.simd.lanes import LANES
from cfgeo._core.crossfit.solver import Solver
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.crossfit.terms.sites import site_term
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.crossfit.working import Posterior
from cfgeo._core.glm import linear_predictor
from cfgeo._core.sites import distinct_sites
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import Glm

State = Floats | None
"""What a block keeps from one round to the next: the arrays of its `Posterior`, under a curved link."""

_SOLVED = 0.01  # a step of the solver, as a share of the effective degrees of freedom
_LEAST_STEPS = 4  # for the slopes' lanes
_SCORED_ITERATIONS = 3  # under a curved link: the working response must settle before it can judge the variances
_FIRST_NEWTON_STEPS = 5  # of each row, from what the coarse scales alone say of it


@dataclass(frozen=True)
class Round:
    """Sums over a block's own rows, and their bins for the next round."""

    products: Array  # R' V^-1 R
    moved: float  # the fitted values, as a noise-weighted sum of squares
    edf: float
    bins: Bins


class _FineField(FieldTerm):
    def settle(self) -> None:
        """Every block must keep the same levels."""


class BlockIterations(OuterIterations):
    """The working model of a block. Its offset holds `X beta` and the coarse scales, so it has no covariates."""

    def __init__(self, block: Block, plan: Plan, coarse: Coarse, state: State) -> None:
        self.plan = plan
        self.coarse = coarse
        given = block.problem.take(row_order(plan.ladder, block.problem.xy, SERIAL))
        self.given = given  # with its covariates and its own offset
        self.own = np.flatnonzero(inside(block.box, given.xy))
        fold = FOLDS * site_lottery(given.xy, plan.seed + 1)  # another lottery than the pilot's
        rows = Rows(fold.astype(np.uint8), SERIAL)
        rng = np.random.default_rng(plan.seed)
        field = _FineField(Levels(plan.ladder, given.xy, rows), not plan.family.is_linear, rng)
        self.is_fine = np.arange(len(plan.level_variance)) >= plan.split
        field.variances.values = plan.level_variance
        field.fix(plan.level_variance * self.is_fine)
        others: list[Term] = []
        self.of_site: Array | float = 0.0  # the sites' term, as independent noise that would give a site the same mean
        if plan.site_term:
            site = distinct_sites(given.xy).of_row
            others.append(site_term(site, field.variances.names[-1], rows, rng))
            others[0].variances.values = np.array([plan.site_term])
            self.of_site = plan.site_term * np.bincount(site)[site].astype(float)
        self.coarse_scales = coarse.at_rows(field.levels)
        offset = linear_predictor(given, coarse.beta) + plan.unit * (coarse.constants[0] + self.coarse_scales)
        problem = replace(given, design=given.design[:, :0], offset=offset, family=plan.family)
        no_covariates = Glm(plan.family, np.empty(0), np.empty((0, 0)), 0.0, 1.0)
        super().__init__(problem, no_covariates, rows, field, others, rows.count, rng)
        self.unit = plan.unit
        self._is_binary = plan.is_binary
        self.take_state(state)

    def take_state(self, state: State) -> None:
        if state is not None:
            self.posterior = Posterior(*state.astype(float))
            self.link = self.posterior.mean

    def _noise_variances(self, plain_dispersion: float, has_site_term: bool) -> NoiseVariances:
        return self.plan.noise

    @property
    def agreed(self) -> Score:
        """A score that asks for no change in any variance."""
        count = len(self.components.names)
        return Score(np.ones(count), np.ones(count), np.eye(count))

    def count_edf(self, noise: Floats) -> float:
        """Set `edf`, by which the solver's tolerances go, and return the share of the block's own rows."""
        leverage = error_variance(self.terms, noise, self.space.work) / noise
        self.edf = float(leverage.sum())
        return float(leverage[self.own].sum())

    def begin(self) -> None:
        """Before any solve, a row's cavity distribution is the coarse scales with the prior of the fine ones."""
        if not self.family.is_linear:
            prior = self.plan.level_variance[self.is_fine].sum() + self.plan.site_term
            variance = np.full(self.rows.count, prior)
            self.start_at(self.fixed, variance)
            data, noise = self.linearise(_FIRST_NEWTON_STEPS)
            share = variance / (variance + noise)
            self.posterior = Posterior(self.fixed + share * data, share * noise, self.fixed, variance)

    def score(self) -> Score:
        """The REML score of the variances, from the block as a data set of its own, on every level."""
        self.fixed = linear_predictor(self.given, self.coarse.beta)
        self.problem = replace(self.problem, offset=self.fixed)
        self.field.fix(self.plan.level_variance)
        score = None
        for _ in range(1 if self.family.is_linear else _SCORED_ITERATIONS):
            score = self._fit(*self.linearise(1), None)[1]
        assert score is not None
        return score

    @property
    def state(self) -> State:
        if self.family.is_linear:
            return None
        known = self.posterior
        return np.array([known.mean, known.variance, known.cavity_mean, known.cavity_variance], np.float32)

    def round(self) -> tuple[State, Round]:
        """Solve for every column of `coarse`, and renew the working response."""
        data, noise = self.linearise(1)
        edf = self.count_edf(noise)
        solver = Solver(self.rows, self.terms, self.space, self.covariates, noise)
        products = self._products(solver, data)
        before = self.link
        if not self.family.is_linear:
            solver.preconditioner.absorb(self.space.residual)
            self._take_solution(solver, data, np.empty(0))
            self._revise_cavities(solver)
        moved = float(((self.link - before) ** 2 / noise)[self.own].sum())
        state, bins = self.hand_on()
        return state, Round(products, moved, edf, bins)

    def _products(self, solver: Solver, data: Floats) -> Array:
        """`R' V^-1 R` over the block's own rows. The data's lanes are solved last, and so stay in the solver."""
        space = self.space
        count = len(self.coarse.constants)
        columns, solved, left = np.empty((3, count, len(self.own)), np.float32)
        for first in reversed(range(0, count, LANES)):
            batch = slice(first, first + LANES)
            used = range(count)[batch]
            self.coarse.blend(self.field.levels, range(self.plan.split), batch, space.residual)
            for lane, column in enumerate(used):
                if column:
                    slope = self.given.design @ self.plan.slopes[:, column - 1] - self.coarse.constants[column]
                    space.residual[:, lane] = slope - space.residual[:, lane]
                else:
                    space.residual[:, lane] = data
            columns[batch] = space.residual[self.own, : len(used)].T
            self.rows.fill(0, space.solution)
            solver.solve(np.where(first + np.arange(LANES) == 0, _SOLVED * self.edf, np.inf), least=_LEAST_STEPS)
            solved[batch] = space.solution[self.own, : len(used)].T
            left[batch] = space.residual[self.own, : len(used)].T
        # With the residual's part, the solver's own error too enters only squared.
        products = np.einsum("in,jn->ij", solved, columns + left, dtype=float)
        return (products + products.T) / 2

    def hand_on(self) -> tuple[State, Bins]:
        """The state, and the bins of the working response that follows from it."""
        state = self.state
        data, noise = self.linearise(1)
        response = self.fixed + self.unit * (data - self.coarse_scales)
        own = self.own
        return state, Bins.of(self.given.take(own), response[own], (noise + self.of_site)[own].astype(float), self.plan)


def score_block(plan: Plan, coarse: Coarse, block: Block, state: State) -> tuple[State, Score]:
    """What the block says of the variances."""
    outer = BlockIterations(block, plan, coarse, state)
    outer.begin()
    score = outer.score()
    return outer.state, score


def start_block(plan: Plan, coarse: Coarse, block: Block, state: State) -> tuple[State, Bins]:
    """The bins for the first round."""
    outer = BlockIterations(block, plan, coarse, state)
    if state is None:
        outer.begin()
    return outer.hand_on()


def solve_block(plan: Plan, coarse: Coarse, block: Block, state: State) -> tuple[State, Round]:
    """The block's part of one round."""
    return BlockIterations(block, plan, coarse, state).round()
