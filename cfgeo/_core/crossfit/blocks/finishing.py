"""A block's last solve: the fine knots that it owns, and sums over its own rows."""

from dataclasses import dataclass, replace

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
class Finish:
    """In the units of the link."""

    knots: list[Knots]  # of each fine level
    bin_weight: Array  # what the fine levels leave of each bin's weight, in the plan's units
    sums: dict[str, Array]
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
    sums = _sums(outer, fitted, moments, glm, family) | _degrees_of_freedom(outer, fitted.noise)
    knots = [_own_knots(outer, fitted, level, block.box) for level in np.flatnonzero(outer.is_fine).tolist()]
    return None, Finish(knots, _bin_weight(outer, fitted.noise), sums, errors, fitted.unfinished)


def _own_knots(outer: BlockIterations, fitted: CrossFit, level: int, box: Array) -> Knots:
    ladder = outer.plan.ladder
    scales = fitted.terms[0].fitted
    xy = ladder.on_map(ladder.origin + ladder.spacing[level] * outer.field.levels.levels[level].cells)
    own = scales.first[level] + np.flatnonzero(inside(box, xy))
    return Knots(scales.keys[own], scales.values[own], scales.unexplained[own])


def _sums(outer: BlockIterations, fitted: CrossFit, moments: Array, glm: Glm, family: Family) -> dict[str, Array]:
    own = outer.own
    split = outer.plan.split
    problem = replace(outer.given.take(own), family=family)
    field = fitted.terms[0]
    by_level = field.held_out[:, own]
    for level in range(split):  # the folds share these
        outer.coarse.blend(outer.field.levels, [level], slice(1), outer.space.work)
        by_level[level] = outer.unit * outer.space.work[own, 0]
    mean, sd = np.hstack([moments, [field.mean[split:], field.sd[split:]]])
    whole = replace(field, held_out=by_level, mean=mean, sd=sd)
    of_own = replace(fitted, terms=[whole], link=fitted.link[own], variance=fitted.variance[own])
    glm_loss, losses = validated_losses(problem, glm, of_own, SERIAL)
    weight = fitted.weight[own]

    def deviance(link: Array, fitted_with: Family) -> Array:
        return problem.weights @ family.deviance(problem.y, fitted_with.link.inverse(link))

    coarse = by_level[:split].astype(float)
    return {
        "level": np.append(coarse.sum(axis=1), len(own) * mean[split:]),
        "level squared": np.append((coarse**2).sum(axis=1), len(own) * (mean**2 + sd**2)[split:]),
        "losses": len(own) * np.append(glm_loss, losses),
        "deviance": deviance((outer.fixed + field.value)[own], family),
        "glm deviance": deviance(linear_predictor(problem, glm.beta), glm.family),
        "counts": count_sums(problem, of_own) if family.is_count else np.empty(0),
        "weight": weight.sum(),
        "design": weight @ problem.design,
        "information": cross_product(problem.design, weight),
    }


def _degrees_of_freedom(outer: BlockIterations, noise: Floats) -> dict[str, Array]:
    """Site effects are noise to the field, and take their share of what it leaves."""
    spread = (noise + outer.of_site).astype(np.float32)
    of_field = error_variance([outer.field], spread, outer.space.work) / spread
    of_sites = (outer.plan.site_term + outer.noise.site_variance) / spread * (1 - of_field)
    return {"edf": np.array([of_field[outer.own].sum(), of_sites[outer.own].sum()])}


def _bin_weight(outer: BlockIterations, noise: Floats) -> Array:
    """It spoils the field's variances."""
    outer.field.variances.values = outer.plan.level_variance * outer.is_fine
    errors = Errors(np.reciprocal(noise), np.zeros_like(noise), np.ones_like(noise), False)
    for term in reversed(outer.terms):
        term.add_errors(errors, outer.space.work)
    return np.bincount(bin_numbers(outer.given.xy[outer.own], outer.plan), errors.weight[outer.own]).astype(float)
