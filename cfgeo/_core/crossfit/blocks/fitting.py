"""From blocks to a `Fit`: the plan, the rounds, the last solve, and the estimate that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.block import Blocks
from cfgeo._core.crossfit.blocks.coarse import CoarseModel
from cfgeo._core.crossfit.blocks.division import Division
from cfgeo._core.crossfit.blocks.finishing import Sums, finish_block
from cfgeo._core.crossfit.blocks.merging import merged_scales
from cfgeo._core.crossfit.blocks.plain import whole_null_deviance
from cfgeo._core.crossfit.blocks.plan import Plan
from cfgeo._core.crossfit.blocks.planning import Pilot, make_plan
from cfgeo._core.crossfit.blocks.rounds import Rounds, run_rounds
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.crossfit.lattice.field import FittedScales, LatticeField
from cfgeo._core.crossfit.losses import total_shift
from cfgeo._core.crossfit.places import Places
from cfgeo._core.crossfit.terms.sites import FittedSites
from cfgeo._core.glm import inverse
from cfgeo._core.result import Fit
from cfgeo._core.threads import Pool
from cfgeo._core.types import SITE, Estimate, Options, Progress, ScaleTable, TermSize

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


def fit_blocks(
    blocks: Blocks, survey: Survey, division: Division, options: Options, names: Sequence[str], progress: Progress
) -> BlockFit:
    """The design must have full rank. `names` are those of its columns."""
    options = replace(options, regional=False)  # a few patches cannot show which regions are rougher
    with Pool(options.threads) as pool:
        plan, pilot, glm = make_plan(blocks, survey, division, options, names, pool, _part(progress, 0, _PILOT_DONE))
        progress(_PLAN_DONE)
        rounds = run_rounds(blocks, survey, plan, pilot, pool, _part(progress, _PLAN_DONE, _ROUNDS_DONE))
        model = CoarseModel(rounds.bins, rounds.coarse, plan, pool)
        coarse = model.solve(rounds.beta, with_slopes=False)
        finished = blocks.advance(partial(finish_block, plan, coarse, model.moments(coarse), glm, pilot.family))
        scales = merged_scales(model, coarse, finished)
        rounds = replace(rounds, coarse=coarse, cov=rounds.cov + model.intercept_cov())
    sums = Sums.together([own.sums for own in finished])
    of_blocks = (reason for own in finished for reason in own.unfinished)
    unfinished = tuple(dict.fromkeys([*pilot.unfinished, *rounds.unfinished, *of_blocks]))
    estimate = replace(_estimate(survey, plan, pilot, rounds, scales, sums), unfinished=unfinished)
    null = whole_null_deviance(blocks, survey.count, pilot.family, pilot.problem)
    progress(1.0)
    fit = Fit(options, estimate, glm, float(sums.deviance), float(sums.glm_deviance), null, survey.support)
    return BlockFit(fit, rounds.bins.xy, np.concatenate([own.errors for own in finished]))


def _part(progress: Progress, start: float, end: float) -> Progress:
    return lambda share: progress(start + share * (end - start))


def _estimate(survey: Survey, plan: Plan, pilot: Pilot, rounds: Rounds, scales: FittedScales, sums: Sums) -> Estimate:
    """As in memory, each level's mean over the rows moves to the intercept."""
    mean = sums.level / survey.count
    sd = np.sqrt(np.maximum(sums.level_squared / survey.count - mean**2, 0))
    field = LatticeField(
        scales=scales,
        centre=mean * plan.constant.any(),
        unresolved=pilot.unresolved,
        design_mean=sums.design / sums.weight,
        local_cov=inverse(sums.information),
        spread=pilot.spread,
    )
    shift = plan.unit * rounds.coarse.constants[0] + mean.sum()
    if plan.family.is_count:
        shift += total_shift(sums.counts, plan.noise.noise)
    sizes = [TermSize("field", field.total_variance**0.5, float(sums.field_edf))]
    if pilot.site_variance:
        sizes.append(TermSize(SITE, pilot.site_variance**0.5, float(sums.site_edf)))
    accepted = (sd > 0) & pilot.has_field
    return Estimate(
        family=pilot.family,
        beta=rounds.beta + shift * plan.intercept,
        cov=rounds.cov,
        noise=pilot.noise,
        field=field,
        scales=ScaleTable(plan.ladder.bandwidth, np.diff(scales.first), accepted, sd, sums.losses / survey.count),
        glm_loss=float(sums.glm_loss / survey.count),
        oof_link=np.empty(0),
        oof_sd=np.empty(0),
        working_weight=np.empty(0),
        terms=(_unseen_sites(pilot.site_variance, survey),) if pilot.site_variance else (),
        df=pilot.df,
        plug_in=False,
        sizes=tuple(sizes),
        weighting=pilot.weighting,
    )


def _unseen_sites(variance: float, survey: Survey) -> FittedSites:
    """Site effects that are 0 everywhere, with their prior variance: to keep them would be to keep the rows."""
    return FittedSites(variance, Places(survey.bounds[:1], 1.0), np.zeros(1), np.full(1, variance), np.ones(1))
