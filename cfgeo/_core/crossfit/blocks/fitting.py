"""From blocks to a `Fit`: a pilot, then the coarse scales by turns with the fine ones, and last the merged knots."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.block import Blocks
from cfgeo._core.crossfit.blocks.coarse import Bins, Coarse, CoarseModel
from cfgeo._core.crossfit.blocks.division import Division
from cfgeo._core.crossfit.blocks.fine import score_block, solve_block, start_block
from cfgeo._core.crossfit.blocks.finishing import Finish, Knots, finish_block
from cfgeo._core.crossfit.blocks.plain import whole_null_deviance
from cfgeo._core.crossfit.blocks.plan import Pilot, Plan, make_plan
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.crossfit.lattice.field import FittedScales, LatticeField
from cfgeo._core.crossfit.losses import total_shift
from cfgeo._core.crossfit.places import Places
from cfgeo._core.crossfit.terms.sites import FittedSites
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.glm import inverse
from cfgeo._core.result import Fit
from cfgeo._core.threads import Pool
from cfgeo._core.types import SITE, Estimate, Options, Progress, ScaleTable, TermSize

MAX_ROUNDS = 15  # a linear model needs one, and others three to five

_SETTLED = 0.03  # the move of the fitted values in a round, as a share of the effective degrees of freedom
_SHORT_STEP = 0.3  # of a coefficient, in standard errors: the next would be several times shorter
# The working weights lag a round behind the coefficients. So the step before must have been shorter than this, on the
# link scale over its column's range or in standard errors.
_SAME_WEIGHTS = 0.1

# Shares of a fit's time.
_PILOT_DONE = 0.15
_PLAN_DONE = 0.4
_ROUNDS_DONE = 0.8


@dataclass(frozen=True)
class BlockFit:
    """A fit that has no values by row, and what stands in for them."""

    fit: Fit
    footprint: Array  # a point in each occupied bin
    errors: Array  # a sample of the out-of-fold error variances


@dataclass(frozen=True)
class _Rounds:
    bins: Bins
    coarse: Coarse  # which the bins lack
    beta: Array
    cov: Array  # given the intercept's own error
    unfinished: tuple[str, ...] = ()


def fit_blocks(
    blocks: Blocks, survey: Survey, division: Division, options: Options, names: Sequence[str], progress: Progress
) -> BlockFit:
    """The design must have full rank."""
    options = replace(options, regional=False)  # a few patches cannot show which regions are rougher

    def scores(plan: Plan, beta: Array, scales: FittedScales) -> list[Score]:
        return blocks.advance(partial(score_block, plan, Coarse.of_scales(beta, scales, plan)))

    with Pool(options.threads) as pool:
        plan, pilot, glm = make_plan(
            blocks, survey, division, options, names, scores, pool, lambda share: progress(_PILOT_DONE * share)
        )
        progress(_PLAN_DONE)
        rounds = _run_rounds(blocks, survey, plan, pilot, pool, progress)
        model = CoarseModel(rounds.bins, rounds.coarse, plan, pool)
        coarse = model.solve(rounds.beta, with_slopes=False)
        work = partial(finish_block, plan, coarse, _moments(model, coarse), glm, pilot.family)
        finished = blocks.advance(work)
        scales = _merged_scales(model, coarse, finished)
        constant = plan.unit * plan.constant
        cov = rounds.cov + constant @ model.constant_variance() @ constant.T
    sums = {name: np.sum([own.sums[name] for own in finished], axis=0) for name in finished[0].sums}
    mean = sums["level"] / survey.count
    sd = np.sqrt(np.maximum(sums["level squared"] / survey.count - mean**2, 0))
    field = LatticeField(
        scales=scales,
        centre=mean * plan.constant.any(),
        unresolved=pilot.unresolved,
        design_mean=sums["design"] / sums["weight"],
        local_cov=inverse(sums["information"]),
        spread=pilot.spread,
    )
    level = plan.unit * coarse.constants[0] + mean.sum()
    if plan.family.is_count:
        level += total_shift(sums["counts"], plan.noise.noise)
    losses = sums["losses"] / survey.count
    sizes = [TermSize("field", field.total_variance**0.5, float(sums["edf"][0]))]
    if pilot.site_variance:
        sizes.append(TermSize(SITE, pilot.site_variance**0.5, float(sums["edf"][1])))
    of_blocks = (reason for own in finished for reason in own.unfinished)
    estimate = Estimate(
        family=pilot.family,
        beta=rounds.beta + level * plan.constant.sum(axis=1),
        cov=cov,
        noise=pilot.noise,
        field=field,
        scales=ScaleTable(plan.ladder.bandwidth, np.diff(scales.first), (sd > 0) & pilot.has_field, sd, losses[1:]),
        glm_loss=float(losses[0]),
        oof_link=np.empty(0),
        oof_sd=np.empty(0),
        working_weight=np.empty(0),
        terms=(_unseen_sites(pilot.site_variance, survey),) if pilot.site_variance else (),
        df=pilot.df,
        plug_in=False,
        sizes=tuple(sizes),
        weighting=pilot.weighting,
        unfinished=tuple(dict.fromkeys([*pilot.unfinished, *rounds.unfinished, *of_blocks])),
    )
    null = whole_null_deviance(blocks, survey.count, pilot.family, pilot.problem)
    progress(1.0)
    fit = Fit(options, estimate, glm, float(sums["deviance"]), float(sums["glm deviance"]), null, survey.support)
    return BlockFit(fit, rounds.bins.xy, np.concatenate([own.errors for own in finished]))


def _run_rounds(blocks: Blocks, survey: Survey, plan: Plan, pilot: Pilot, pool: Pool, progress: Progress) -> _Rounds:
    """Each round is one step of penalised quasi-likelihood. The intercept is solved with the coarse scales."""
    beta = pilot.beta
    reach = np.ptp(survey.design_range, axis=0)
    weights_are_current = False
    coarse = Coarse.of_scales(beta, pilot.scales, plan)
    bins = Bins.together(blocks.advance(partial(start_block, plan, coarse)))
    for count in range(MAX_ROUNDS):
        coarse = CoarseModel(bins, coarse, plan, pool).solve(beta, with_slopes=True)
        answers = blocks.advance(partial(solve_block, plan, coarse))
        bins = Bins.together([answer.bins for answer in answers])
        products = coarse.penalty(plan) + sum(answer.products for answer in answers)
        cov = inverse(products[1:, 1:])
        # A change in a slope moves the intercept against that column's own constant.
        basis = plan.unit * (plan.slopes - np.outer(plan.constant.sum(axis=1), coarse.constants[1:]))
        step = basis @ cov @ products[1:, 0]
        beta = beta + step + plan.unit * coarse.constants[0] * plan.constant.sum(axis=1)
        rounds = _Rounds(bins, coarse, beta, basis @ cov @ basis.T)
        progress(_ROUNDS_DONE - (_ROUNDS_DONE - _PLAN_DONE) / 2 ** (count + 1))
        is_still = sum(answer.moved for answer in answers) < _SETTLED * sum(answer.edf for answer in answers)
        se = np.sqrt(np.diag(rounds.cov))
        if plan.family.is_linear or (is_still and weights_are_current and (np.abs(step) <= _SHORT_STEP * se).all()):
            return rounds
        weights_are_current = bool(
            (np.minimum(np.abs(step) * reach, np.abs(step) / (se + 1e-300)) < _SAME_WEIGHTS).all()
        )
    return replace(rounds, unfinished=(f"the fitted values were still changing after {MAX_ROUNDS} rounds",))


def _moments(model: CoarseModel, coarse: Coarse) -> Array:
    """The mean and the SD of each coarse level over the bins."""
    work = model.space.work
    moments = np.empty((2, model.plan.split))
    for level in range(model.plan.split):
        coarse.blend(model.field.levels, [level], slice(1), work)
        moments[:, level] = work[:, 0].mean(), work[:, 0].std()
    return model.plan.unit * moments


def _merged_scales(model: CoarseModel, coarse: Coarse, finished: Sequence[Finish]) -> FittedScales:
    """The blocks give up their knots level by level, so that they are never all held twice."""
    plan = model.plan
    unexplained = model.unexplained(np.concatenate([own.bin_weight for own in finished]))
    values = [np.float32(plan.unit) * own[:, 0] for own in coarse.values]
    levels = list(map(Knots, coarse.keys, values, unexplained))
    while finished[0].knots:
        level = _concatenated([own.knots.pop(0) for own in finished])
        order = np.argsort(level.keys, kind="stable")  # which merges sorted runs quickly
        level = Knots(level.keys[order], level.values[order], level.unexplained[order])
        levels.append(level)
    first = np.cumsum([0] + [len(level.keys) for level in levels])
    knots = _concatenated(levels)
    variance = plan.unit**2 * plan.level_variance
    return FittedScales(plan.ladder, variance, first, knots.keys, knots.values, knots.unexplained)


def _concatenated(parts: Sequence[Knots]) -> Knots:
    return Knots(*(np.concatenate([getattr(own, name) for own in parts]) for name in ("keys", "values", "unexplained")))


def _unseen_sites(variance: float, survey: Survey) -> FittedSites:
    """Site effects that are 0 everywhere, with their prior variance: to keep them would be to keep the rows."""
    return FittedSites(variance, Places(survey.bounds[:1], 1.0), np.zeros(1), np.full(1, variance), np.ones(1))
