"""From a `Problem` to an `Estimate`: settle the variances, fit all rows and every fold at once, judge each term."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cfgeo._core.arrays import Array, Ints, Positions
from cfgeo._core.crossfit import selection
from cfgeo._core.crossfit.folds import CrossFit, cross_fit
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.losses import count_sums, total_shift, validated_losses
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.precise import with_readings
from cfgeo._core.crossfit.settling import Settler
from cfgeo._core.crossfit.shape.search import settle_and_shape
from cfgeo._core.crossfit.terms import sites as site_effects
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.crossfit.whole_field import completed, whole_field
from cfgeo._core.crossfit.working import QuasiLikelihood
from cfgeo._core.families import Family, Noise
from cfgeo._core.glm import column_means, cross_product, inverse, linear_predictor
from cfgeo._core.sites import Sites, without_strays
from cfgeo._core.threads import Pool
from cfgeo._core.types import SITE, Estimate, FittedTerm, Glm, Options, Problem, Progress, ScaleTable, TermSize

# Shares of a fit's time.
_VARIANCES_DONE = 0.85
_FOLDS_DONE = 0.95

_SAMPLE = 4096  # sites: enough for their spread
LEAST_ALPHA = 1e-6  # of a negative binomial, whose likelihood needs 1 / alpha


def estimate(problem: Problem, sites: Sites, glm: Glm, options: Options, pool: Pool, progress: Progress) -> Estimate:
    """Fit the default method."""
    settler = Settler(problem, sites, glm, options, pool, lambda share: progress(_VARIANCES_DONE * share))
    settled = settle_and_shape(settler)
    outer = settled.outer
    score = settled.score
    order = settled.order
    problem = outer.problem
    field = outer.field
    fitted, evidence = selection.select_terms(outer, score, cross_fit(outer, score))
    outer.release()
    fitted = _with_right_total(outer, fitted)
    progress(_FOLDS_DONE)

    family, noise = observation_model(outer)
    glm_loss, losses = validated_losses(replace(problem, family=family), glm, fitted, pool)
    sd = whole_field(fitted).sd
    spent = [replace(term, held_out=term.held_out[:0].copy()) for term in fitted.terms]  # a copy lets the rest go
    fitted = replace(fitted, terms=spent)
    site = sites.of_row[order]
    fitted, spatial = with_readings(outer, fitted, fitted_field(outer, fitted, sites), sites, site)
    accepted = (sd > 0) & (evidence > selection.CLEAR)
    terms, weight, values = _other_terms(outer, fitted, sites, site, family, noise)
    by_row = [fitted.link, fitted.variance, weight, values]
    link, variance, weight, values = pool.map(partial(_in_input_order, order), by_row)
    values -= spatial.centre.sum()
    return Estimate(
        family=family,
        beta=fitted.beta + outer.covariates.constant * spatial.centre.sum(),
        cov=fitted.cov,
        noise=noise,
        field=spatial,
        scales=ScaleTable(field.ladder.bandwidth, np.diff(spatial.scales.first), accepted, sd, losses),
        glm_loss=glm_loss,
        oof_link=link,
        oof_sd=np.sqrt(variance, out=variance),
        working_weight=weight,
        terms=terms,
        sizes=term_sizes(outer, score, fitted, spatial, terms),
        df=fitted.df,
        plug_in=False,
        terms_by_row=values,
        unfinished=outer.unfinished + fitted.unfinished,
    )


def _with_right_total(outer: OuterIterations, fitted: CrossFit) -> CrossFit:
    constant = outer.covariates.constant
    if not (outer.family.is_count and constant.any()):
        return fitted
    sums = outer.rows.pool.blocks(partial(count_sums, outer.problem, fitted), outer.rows.count)
    shift = total_shift(np.sum(sums, axis=0), outer.noise.noise)
    return replace(fitted, beta=fitted.beta + shift * constant, link=fitted.link + shift)


def observation_model(outer: OuterIterations) -> tuple[Family, Noise]:
    """The family and the noise of an observation about its site's mean."""
    family = outer.problem.family
    floor = outer.floor if family.is_linear else 0.0  # the solver's own noise: the estimate is only what it leaves
    noise = outer.noise.without(outer.unresolved - floor)
    if family.nugget is not None:
        return family.with_nugget(max(noise.nugget, LEAST_ALPHA)), Noise()
    return family, Noise(noise.dispersion * outer.unit**2, noise.nugget * outer.unit**2)


def fitted_field(outer: OuterIterations, fitted: CrossFit, sites: Sites) -> LatticeField:
    design = outer.problem.design
    penalty = outer.curves.design(np.eye(design.shape[1])) / outer.unit
    return LatticeField(
        scales=fitted.terms[0].fitted,
        centre=fitted.terms[0].mean * outer.covariates.constant.any(),
        unresolved=(outer.unresolved - outer.passing_detail) * outer.unit**2,
        design_mean=column_means(design, fitted.weight, outer.rows.pool),
        local_cov=inverse(cross_product(design, fitted.weight, outer.rows.pool) + penalty.T @ penalty),
        spread=float(np.sqrt(without_strays(sites.xy[:: len(sites.xy) // _SAMPLE + 1]).var(axis=0).mean())),
    )


def _other_terms(
    outer: OuterIterations, fitted: CrossFit, sites: Sites, site: Ints, family: Family, noise: Noise
) -> tuple[tuple[Any, ...], Array, Array]:
    """The fitted terms after the field, site effects last; each row's precision given them all; and their sum there."""
    terms = [completed(term.fitted, outer, fitted, sites, site) for term in fitted.terms[1:]]
    variance = terms.pop().variance if terms and terms[-1].name == SITE else outer.noise.site_variance
    values = np.sum([term.value for term in fitted.terms[: len(terms) + 1]], axis=0, dtype=float)
    if not variance:
        return tuple(terms), fitted.weight, values
    link = linear_predictor(outer.problem, fitted.beta, outer.rows.pool) + values
    likelihood = QuasiLikelihood(family, noise)
    effects, weight = site_effects.effects_given_the_rest(
        outer.problem, likelihood, sites, site, link, variance, outer.field.unseen, outer.rows.pool
    )
    return (*terms, effects), weight, values + effects.values[site]


def term_sizes(
    outer: OuterIterations, score: Score, fitted: CrossFit, field: LatticeField, terms: Sequence[FittedTerm]
) -> tuple[TermSize, ...]:
    """Of the field, the formula's terms in their order, and any site effects.

    A term that may be absent counts by its probability, as it does in the predictions.
    """
    components = outer.components
    edf = dict(zip(components.names, score.expected.tolist(), strict=True))
    edf |= {
        term.name: float(score.expected[own].sum()) for term, own in zip(outer.terms, components.slices, strict=False)
    }
    variance = dict(zip(components.names, outer.unit**2 * components.values, strict=True))
    variance |= {term.name: term.variance for term in terms}
    variance[outer.field.name] = field.total_variance - np.sum(field.scales.lasting)
    for term, finished in zip(outer.terms, fitted.terms, strict=True):
        variance[term.name] = finished.chance * variance[term.name]
        edf[term.name] *= finished.chance
    names = [outer.field.name, *(request.name for request in outer.problem.terms)]
    if SITE in variance:
        names.append(SITE)
        edf.setdefault(SITE, edf.get("nugget", 0.0))
    return tuple(TermSize(name, float(np.sqrt(variance[name])), edf[name]) for name in names)


def _in_input_order(order: Positions, values: Array) -> Array:
    out = np.empty(len(order))
    out[order] = values
    return out
