"""A block's last solve: the fine knots that it owns, and sums over its own rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.blocks.block import Block, inside
from cfgeo._core.crossfit.blocks.coarse import Coarse, bin_numbers
from cfgeo._core.crossfit.blocks.fine import BlockIterations, State
from cfgeo._core.crossfit.blocks.plan import Plan
from cfgeo._core.crossfit.errors import error_variance
from cfgeo._core.crossfit.folds import CrossFit, cross_fit
from cfgeo._core.crossfit.losses import count_sums, validated_losses
from cfgeo._core.crossfit.protocol import Errors
from cfgeo._core.families import Family
from cfgeo._core.glm import cross_product, linear_predictor
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import Glm

_SAMPLED_ERRORS = 2000  # of each block: enough for an upper quantile of them all
# The last solve's tolerance, against that in memory: blocks that meet must agree on each level, not only on the sum.
_TIGHTER = 0.01


@dataclass(frozen=True)
class Knots:
    """Of one level."""

    keys: Ints
    values: Floats
    unexplained: Floats


@dataclass(frozen=True)
class Sums:
    """Over the rows of some blocks, without their halos."""

    level: Array  # the value of each level
    level_squared: Array
    losses: Array  # out of fold, down to each level
    glm_loss: float
    deviance: float
    glm_deviance: float
    counts: Array  # for `total_shift`; empty for other families
    weight: float  # the working weights, by which the next two are weighted
    design: Array
    information: Array  # X' W X
    field_edf: float
    site_edf: float

    @classmethod
    def together(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.sum([getattr(part, field.name) for part in parts], axis=0) for field in fields(cls)))


@dataclass(frozen=True)
class Finish:
    """In the units of the link."""

    knots: list[Knots]  # of each fine level
    bin_weight: Array  # what the fine levels leave of each bin's weight, in the plan's units
    sums: Sums
    errors: Array  # a sample of the out-of-fold error variances
    unfinished: tuple[str, ...]


def finish_block(
    plan: Plan, coarse: Coarse, moments: Array, glm: Glm, family: Family, block: Block, state: State
) -> tuple[None, Finish]:
    """`moments` are about the mean and the SD of each coarse level over all rows, and `family` is as estimated."""
    outer = BlockIterations(block, plan, coarse, state)
    outer.count_edf(outer.linearise(1)[1])
    outer.edf *= _TIGHTER  # the solver's tolerance is a share of it
    outer.take_state(state)  # linearising has spent it
    fitted = cross_fit(outer, outer.agreed)
    errors = fitted.variance[outer.own[:: len(outer.own) // _SAMPLED_ERRORS + 1]]
    sums = _sums(outer, fitted, moments, glm, family)
    knots = [_own_knots(outer, fitted, level, block.box) for level in np.flatnonzero(outer.is_fine).tolist()]
    return None, Finish(knots, _bin_weight(outer, fitted.noise), sums, errors, fitted.unfinished)


def _own_knots(outer: BlockIterations, fitted: CrossFit, level: int, box: Array) -> Knots:
    ladder = outer.plan.ladder
    scales = fitted.terms[0].fitted
    xy = ladder.on_map(ladder.origin + ladder.spacing[level] * outer.field.levels.levels[level].cells)
    own = scales.first[level] + np.flatnonzero(inside(box, xy))
    return Knots(scales.keys[own], scales.values[own], scales.unexplained[own])


def _sums(outer: BlockIterations, fitted: CrossFit, moments: Array, glm: Glm, family: Family) -> Sums:
    own = outer.own
    split = outer.plan.split
    problem = replace(outer.given.take(own), family=family)
    field = fitted.terms[0]
    by_level = field.held_out[:, own]
    outer.space.restore(outer.rows)
    for level in range(split):  # the folds share these
        outer.coarse.blend(outer.field.levels, [level], slice(1), outer.space.work)
        by_level[level] = outer.unit * outer.space.work[own, 0]
    mean, sd = np.hstack([moments, [field.mean[split:], field.sd[split:]]])
    whole = replace(field, held_out=by_level, mean=mean, sd=sd)
    of_own = replace(fitted, terms=[whole], link=fitted.link[own], variance=fitted.variance[own])
    glm_loss, losses = validated_losses(problem, glm, of_own, SERIAL)
    weight = fitted.weight[own]

    def deviance(link: Array, fitted_with: Family) -> float:
        return float(problem.weights @ family.deviance(problem.y, fitted_with.link.inverse(link)))

    coarse = by_level[:split].astype(float)
    field_edf, site_edf = _degrees_of_freedom(outer, fitted.noise)
    return Sums(
        level=np.append(coarse.sum(axis=1), len(own) * mean[split:]),
        level_squared=np.append((coarse**2).sum(axis=1), len(own) * (mean**2 + sd**2)[split:]),
        losses=len(own) * np.asarray(losses),
        glm_loss=len(own) * glm_loss,
        deviance=deviance((outer.fixed + field.value)[own], family),
        glm_deviance=deviance(linear_predictor(problem, glm.beta), glm.family),
        counts=count_sums(problem, of_own) if family.is_count else np.empty(0),
        weight=float(weight.sum()),
        design=weight @ problem.design,
        information=cross_product(problem.design, weight),
        field_edf=field_edf,
        site_edf=site_edf,
    )


def _degrees_of_freedom(outer: BlockIterations, noise: Floats) -> tuple[float, float]:
    """Of the field and of the site effects. Those are noise to the field, and take their share of what it leaves."""
    spread = (noise + outer.of_site).astype(np.float32)
    of_field = error_variance([outer.field], spread, outer.space.work) / spread
    of_sites = (outer.plan.site_term + outer.noise.site_variance) / spread * (1 - of_field)
    return float(of_field[outer.own].sum()), float(of_sites[outer.own].sum())


def _bin_weight(outer: BlockIterations, noise: Floats) -> Array:
    """Call this last: it sets the variances of the coarse levels to 0."""
    outer.field.variances.values = outer.plan.level_variance * outer.is_fine
    errors = Errors(np.reciprocal(noise), np.zeros_like(noise), np.ones_like(noise), False)
    for term in reversed(outer.terms):
        term.add_errors(errors, outer.space.work)
    return np.bincount(bin_numbers(outer.given.xy[outer.own], outer.plan), errors.weight[outer.own]).astype(float)
