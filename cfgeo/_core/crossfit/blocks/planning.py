"""A pilot fit settles the variances, the field's direction and the family's shape.

The variances then take one more step, by the scores of all the blocks, and count as known from there on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cfgeo._core import degenerate, engine, separation
from cfgeo._core.arrays import Array, Bools
from cfgeo._core.crossfit import selection
from cfgeo._core.crossfit.blocks.block import Blocks
from cfgeo._core.crossfit.blocks.coarse import Coarse
from cfgeo._core.crossfit.blocks.division import Division
from cfgeo._core.crossfit.blocks.fine import score_block
from cfgeo._core.crossfit.blocks.pilot_rows import pilot_rows
from cfgeo._core.crossfit.blocks.plain import refuse_separation, whole_glm
from cfgeo._core.crossfit.blocks.plan import Plan
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.crossfit.blocks.whole_ladder import LEAST_COARSE, WholeLadder, elongation
from cfgeo._core.crossfit.fitting import observation_model
from cfgeo._core.crossfit.folds import cross_fit
from cfgeo._core.crossfit.lattice.field import FittedScales
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.settling import Settler
from cfgeo._core.crossfit.shape.search import settle_and_shape
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.families import Family, Noise
from cfgeo._core.glm import fit_plain
from cfgeo._core.sites import distinct_sites, without_strays
from cfgeo._core.threads import Pool
from cfgeo._core.types import SITE, Glm, Options, Problem, Progress
from cfgeo._core.weights import reweigh
from cfgeo.errors import InputError, option

_LEAST_SEEN = 0.01  # of its share of the information on a coefficient: a rare category may be missing from the pilot
_REVISED_COARSE = 2  # the finest coarse levels; a block holds too few knots of the others to judge them
_SAMPLE = 4096  # sites: enough for their extent and spread


@dataclass(frozen=True)
class Pilot:
    """The rest of what the pilot found, in the units of the link."""

    problem: Problem
    beta: Array
    scales: FittedScales
    family: Family
    noise: Noise
    unresolved: float
    site_variance: float
    df: Array
    has_field: bool
    spread: float
    weighting: str
    unfinished: tuple[str, ...]


@dataclass(frozen=True)
class _OnWholeLadder(Settler):
    ladder_for: Callable[[Stretch | None, bool], Ladder] | None = None

    def _ladder(self, stretch: Stretch | None, repeated: bool) -> Ladder:
        assert self.ladder_for is not None
        return self.ladder_for(stretch, repeated)


def make_plan(
    blocks: Blocks,
    survey: Survey,
    division: Division,
    options: Options,
    names: Sequence[str],
    pool: Pool,
    progress: Progress,
) -> tuple[Plan, Pilot, Glm]:
    """Also fits the plain GLM to all rows."""
    rows = pilot_rows(blocks, survey, options.seed)
    seen = _seen_columns(rows.design, survey)
    problem, glm, weighting = _prepared(replace(rows, design=rows.design.compress(seen, axis=1)), pool)
    shaped = None  # a fit that estimates the family's shape, which then counts as known
    if problem.family.shape_range is not None:
        shaped = engine.fit(problem, replace(options, anisotropy=False)).estimate
        problem = replace(problem, family=shaped.family)
        glm = fit_plain(problem, pool)
    plain = whole_glm(blocks, survey.count, glm.family, _of_every_column(glm.beta, seen, 0.0))
    refuse_separation(plain, survey, names)

    sites = distinct_sites(problem.xy, pool)
    sample = sites.xy[:: len(sites.xy) // _SAMPLE + 1]
    whole = WholeLadder(blocks, survey, sample, division.fine, options.kernel == "exponential")
    settled = settle_and_shape(_OnWholeLadder(problem, sites, glm, options, pool, progress, ladder_for=whole.build))
    outer = settled.outer
    fitted, evidence = selection.select_terms(outer, settled.score, cross_fit(outer, settled.score))
    plan = _plan_of(outer, survey, division, options.seed)
    beta = _of_every_column(fitted.beta, seen, 0.0)
    scales = fitted.terms[0].fitted
    if len(rows.y) < survey.count:
        scores = blocks.advance(partial(score_block, plan, Coarse.of_scales(beta, scales, plan)))
        outer.components.revise(_pooled(settled.score, scores, plan.split))
        plan = _plan_of(outer, survey, division, options.seed)
    family, noise = observation_model(outer)
    pilot = Pilot(
        problem=rows,
        beta=beta,
        scales=scales,
        family=family,
        noise=noise if shaped is None else shaped.noise,
        unresolved=outer.unresolved * outer.unit**2,
        site_variance=plan.site_term * outer.unit**2 + outer.noise.site_variance,
        df=_of_every_column(fitted.df, seen, float(len(rows.y))),
        has_field=evidence > selection.CLEAR,
        spread=float(np.sqrt(without_strays(sample).var(axis=0).mean())),
        weighting=weighting,
        unfinished=outer.unfinished,
    )
    return plan, pilot, plain


def _prepared(problem: Problem, pool: Pool) -> tuple[Problem, Glm, str]:
    """The pilot's problem after the engine's checks, its GLM, and what its weights mean."""
    degenerate.check_rows(problem)
    glm = fit_plain(problem, pool)
    degenerate.check_glm(problem, glm, engine.null_deviance(replace(problem, family=glm.family), pool))
    weighting = reweigh(problem, distinct_sites(problem.xy, pool), glm, pool).meaning
    if weighting in ("sampling", "background"):
        raise InputError(
            "These look like sampling or background weights, which a fit on Dask does not take. Leave "
            + option("weights")
            + " out, or fit in memory."
        )
    if bounded := separation.bound(problem, glm, pool):  # a rare category may be separated in the pilot alone
        return bounded.problem, bounded.glm, weighting
    return problem, glm, weighting


def _plan_of(outer: OuterIterations, survey: Survey, division: Division, seed: int) -> Plan:
    """With the variances that `outer` has now."""
    split, binned = _split_ladder(outer.field.ladder, division)
    constant, slopes = survey.bases()
    return Plan(
        ladder=outer.field.ladder,
        split=split,
        binned=binned,
        unit=outer.unit,
        level_variance=outer.field.level_variance,
        site_term=sum(term.variances.total for term in outer.terms if term.name == SITE),
        noise=outer.noise,
        family=outer.problem.family,
        is_binary=survey.support == "binary",
        constant=constant,
        slopes=slopes,
        seed=seed,
    )


def _split_ladder(ladder: Ladder, division: Division) -> tuple[int, int]:
    """The first fine level, and that of the bins.

    A bin hides the slope of the field within it, which a smooth field misses. So bins are the cells of the second fine
    level, unless that makes too many.
    """
    last = len(ladder.spacing) - 1
    is_coarse = ladder.spacing * elongation(ladder.stretch) > division.fine
    split = int(np.clip(is_coarse.sum(), LEAST_COARSE, last))
    return split, split + int(split < last and ladder.spacing[split + 1] >= division.narrowest_bin)


def _pooled(of_pilot: Score, of_blocks: Sequence[Score], split: int) -> Score:
    """The sum of the scores, as if the blocks were independent. The field's levels come first among the variances."""
    judged = np.arange(len(of_pilot.observed)) >= split - _REVISED_COARSE
    return Score(
        of_pilot.observed + judged * sum(own.observed for own in of_blocks),
        of_pilot.expected + judged * sum(own.expected for own in of_blocks),
        of_pilot.information + np.outer(judged, judged) * sum(own.information for own in of_blocks),
    )


def _seen_columns(design: Array, survey: Survey) -> Bools:
    """Those whose coefficients the pilot's `design` can estimate, given the columns before them."""
    of_pilot = np.diag(np.asarray(np.linalg.qr(design, mode="r"))) ** 2 / len(design)
    return np.asarray(of_pilot > _LEAST_SEEN * np.diag(survey.triangle) ** 2 / survey.count)


def _of_every_column(values: Array, seen: Bools, elsewhere: float) -> Array:
    out = np.full(len(seen), elsewhere)
    out[seen] = values
    return out
