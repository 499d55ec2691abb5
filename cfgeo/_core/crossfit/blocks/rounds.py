"""The coarse scales by turns with the fine ones. Each round is one step of penalised quasi-likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.block import Blocks
from cfgeo._core.crossfit.blocks.coarse import Bins, Coarse, CoarseModel
from cfgeo._core.crossfit.blocks.fine import Round, solve_block, start_block
from cfgeo._core.crossfit.blocks.plan import Plan
from cfgeo._core.crossfit.blocks.planning import Pilot
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.glm import inverse
from cfgeo._core.threads import Pool
from cfgeo._core.types import Progress

MAX_ROUNDS = 15  # a linear model needs one, and others three to five

_SETTLED = 0.03  # the move of the fitted values in a round, as a share of the effective degrees of freedom
_SHORT_STEP = 0.3  # of a coefficient, in standard errors: the next would be several times shorter
# The working weights lag a round behind the coefficients. So the step before must have been shorter than this, on the
# link scale over its column's range or in standard errors.
_SAME_WEIGHTS = 0.1


@dataclass(frozen=True)
class Rounds:
    """Where they ended."""

    bins: Bins
    coarse: Coarse  # the scales that the bins lack
    beta: Array
    cov: Array  # of `beta`, without the intercept's own error
    unfinished: tuple[str, ...] = ()


def run_rounds(blocks: Blocks, survey: Survey, plan: Plan, pilot: Pilot, pool: Pool, progress: Progress) -> Rounds:
    """The intercept is solved with the coarse scales, and the slopes from the blocks' sums."""
    beta = pilot.beta
    column_range = np.ptp(survey.design_range, axis=0)
    weights_are_current = False
    coarse = Coarse.of_scales(beta, pilot.scales, plan)
    bins = Bins.together(blocks.advance(partial(start_block, plan, coarse)))
    for count in range(MAX_ROUNDS):
        coarse = CoarseModel(bins, coarse, plan, pool).solve(beta, with_slopes=True)
        answers = blocks.advance(partial(solve_block, plan, coarse))
        bins = Bins.together([answer.bins for answer in answers])
        step, cov = _least_squares(plan, coarse, answers)
        beta = beta + step + plan.unit * coarse.constants[0] * plan.intercept
        rounds = Rounds(bins, coarse, beta, cov)
        progress(1 - 0.5 ** (count + 1))
        se = np.sqrt(np.diag(cov))
        is_still = sum(answer.moved for answer in answers) < _SETTLED * sum(answer.edf for answer in answers)
        is_short = (np.abs(step) <= _SHORT_STEP * se).all()
        if plan.family.is_linear or (is_still and is_short and weights_are_current):
            return rounds
        is_slight = (np.abs(step) * column_range < _SAME_WEIGHTS) | (np.abs(step) < _SAME_WEIGHTS * se)
        weights_are_current = bool(is_slight.all())
    return replace(rounds, unfinished=(f"the fitted values were still changing after {MAX_ROUNDS} rounds",))


def _least_squares(plan: Plan, coarse: Coarse, answers: Sequence[Round]) -> tuple[Array, Array]:
    """The step in `beta` that the slopes make, and its covariance. `fine` has the algebra."""
    products = coarse.penalty(plan) + sum(answer.products for answer in answers)
    cov = inverse(products[1:, 1:])
    # A change in a slope moves the intercept against that column's own constant.
    basis = plan.unit * (plan.slopes - np.outer(plan.intercept, coarse.constants[1:]))
    return basis @ cov @ products[1:, 0], basis @ cov @ basis.T
