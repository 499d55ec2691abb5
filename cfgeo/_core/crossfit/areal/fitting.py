"""From zones and their pieces to an `Estimate` of the fine units."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from cfgeo._core.areal.pieces import Pieces, Tangent
from cfgeo._core.areal.result import ZoneEstimate
from cfgeo._core.arrays import Array
from cfgeo._core.crossfit import selection
from cfgeo._core.crossfit.areal import fine
from cfgeo._core.crossfit.areal.averaged import Averaging
from cfgeo._core.crossfit.areal.errors import Misses, with_departures, with_errors
from cfgeo._core.crossfit.areal.iterations import ZoneIterations
from cfgeo._core.crossfit.areal.nodes import Nodes, zone_ladder
from cfgeo._core.crossfit.fitting import LEAST_ALPHA, fitted_field, term_sizes
from cfgeo._core.crossfit.folds import CrossFit, cross_fit
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.losses import validated_losses
from cfgeo._core.crossfit.rows import FOLDS, Rows
from cfgeo._core.crossfit.settling import requested_terms
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.families import Family, Noise
from cfgeo._core.glm import cross_product, linear_predictor, quadratic_form
from cfgeo._core.sites import Sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Glm, Options, Problem, Progress, ScaleTable, TermSize

# Shares of a fit's time.
_VARIANCES_DONE = 0.4
_REFIT_DONE = 0.55
_ERRORS_DONE = 0.9

_ROUGH_BATCHES = 2  # of draws: enough for a mean over each zone's nodes

_FLAT = 1e-10  # of the largest eigenvalue: a direction in which the design does not vary


def estimate(
    zones: Problem,
    pieces: Pieces,
    centres: Sites,
    glm: Glm,
    held: Array,
    options: Options,
    pool: Pool,
    progress: Progress,
) -> tuple[Estimate, ZoneEstimate]:
    """`zones` is their linear model about the `glm`, whose prior is `held`."""
    rng = np.random.default_rng(options.seed)
    outer = _start(zones, pieces, centres, glm, held, options, pool, rng)
    score = outer.run(lambda share: progress(_VARIANCES_DONE * share))
    if not outer.family.is_linear:
        _allow_for_departures(outer, rng)
        score = outer.run(lambda share: progress(_VARIANCES_DONE + (_REFIT_DONE - _VARIANCES_DONE) * share))
    misses = Misses.of(outer, rng, lambda share: progress(_REFIT_DONE + (_ERRORS_DONE - _REFIT_DONE) * share))
    fitted = cross_fit(outer, score)
    if outer.site_count == len(zones.y):  # else a fold lacks all the rows of a zone, and not one row as was simulated
        fitted = replace(fitted, variance=misses.left_out)
    # The fit is not averaged with the one that lacks the field: that would hand what the zones show to the fine
    # variation, which no map holds.
    evidence = selection.select(outer, score, fitted, 0)[1]

    family, noise, unresolved = _observation_model(outer)
    terms = _other_terms(outer, fitted, misses)
    field = _field(outer, fitted, centres, misses, terms, unresolved)
    glm_loss, losses = validated_losses(replace(zones, family=outer.family), glm, fitted, pool)
    sd = fitted.terms[0].sd
    accepted = (sd > 0) & (evidence > selection.CLEAR)
    count = len(outer.averaged)
    unit = outer.unit
    of_fine = TermSize(fine.NAME, outer.fine_variance**0.5, float(score.expected[outer.components.slices[count]][0]))
    of_units = Estimate(
        family=family,
        beta=fitted.beta + outer.covariates.constant * field.centre.sum(),
        cov=fitted.cov,
        noise=noise,
        field=field,
        scales=ScaleTable(outer.field.ladder.bandwidth, np.diff(field.scales.first), accepted, sd, losses),
        glm_loss=glm_loss,
        oof_link=fitted.link,
        oof_sd=np.sqrt(fitted.variance),
        working_weight=fitted.weight,
        terms=terms,
        sizes=(*term_sizes(outer, score, fitted, replace(field, unresolved=0.0), terms), of_fine),
        df=fitted.df,
        plug_in=False,
        unfinished=outer.unfinished + fitted.unfinished,
    )
    of_zones = ZoneEstimate(
        link=linear_predictor(outer.problem, fitted.beta) + sum(term.value.astype(float) for term in fitted.terms),
        variance=misses.of_zones,
        own=sum(term.value.astype(float) for term in fitted.terms[count:]),  # type: ignore[arg-type]
        within=misses.within + outer.fine_within,
        fine=float(outer.fine.variances.values[0]) * unit**2,
        passing=sum(float(term.variances.values[0]) for term in outer.passing),
    )
    return of_units, of_zones


def _start(
    zones: Problem,
    pieces: Pieces,
    centres: Sites,
    glm: Glm,
    held: Array,
    options: Options,
    pool: Pool,
    rng: np.random.Generator,
) -> ZoneIterations:
    """Lay the nodes on a ladder and build the terms, with a random fold for each zone."""
    assert options.decay is not None
    shares = Tangent.at(pieces, zones.family.link, pieces.fixed(glm.beta)).shares
    ladder = zone_ladder(pieces, centres, options.decay, options.kernel == "exponential")
    nodes = Nodes.of(pieces, shares, ladder, pool)
    fold = rng.permuted((np.arange(pieces.place.max() + 1) % FOLDS).astype(np.uint8))
    rows = Rows(fold[pieces.place], pool)
    averaging = Averaging(nodes, rows, shares)
    levels = Levels(ladder, nodes.xy, averaging.rows)
    on_nodes = replace(zones, xy=nodes.xy, inputs=nodes.inputs)  # all that a term reads of a problem
    field = FieldTerm(levels, not zones.family.is_linear, rng)
    others = requested_terms(on_nodes, field, rng)
    return ZoneIterations(zones, pieces, glm, held, rows, averaging, [field, *others], rng)


def _allow_for_departures(outer: ZoneIterations, rng: np.random.Generator) -> None:
    """Under a curved link, what is unknown within a zone moves its mean."""
    pieces = outer.pieces
    misses = Misses.of(outer, rng, lambda share: None, _ROUGH_BATCHES)
    departures = pieces.design - pieces.mean(pieces.design, outer.shares)[pieces.row]
    outer.measure_fine()
    outer.within = (misses.within + outer.fine_within)[pieces.row] + quadratic_form(departures, misses.cov)


def _observation_model(outer: ZoneIterations) -> tuple[Family, Noise, float]:
    """The family and the noise of a unit's observation, and the fine variation that is left to count as field."""
    family = outer.problem.family
    variance = outer.fine_variance
    passing = sum(float(term.variances.values[0]) for term in outer.passing)
    if family.nugget is not None:
        own = outer.spectrum.own * variance
        return family.with_nugget(max(float(np.expm1(own + np.log1p(passing))), LEAST_ALPHA)), Noise(), variance - own
    noise = outer.noise.noise
    return family, Noise(noise.dispersion * outer.unit**2, (noise.nugget + passing) * outer.unit**2), variance


def _other_terms(outer: ZoneIterations, fitted: CrossFit, misses: Misses) -> tuple[Any, ...]:
    inputs = outer.averaging.nodes.inputs
    pairs = zip(fitted.terms[1 : len(outer.averaged)], misses.departures[1:], strict=True)
    return tuple(with_departures(term.fitted, departures, inputs) for term, departures in pairs)


def _field(
    outer: ZoneIterations, fitted: CrossFit, centres: Sites, misses: Misses, terms: tuple[Any, ...], unresolved: float
) -> LatticeField:
    """The field's error is what the other terms leave of the measured one."""
    averaging = outer.averaging
    nodes = averaging.nodes
    field = fitted_field(outer, fitted, centres)
    target = misses.at_nodes - sum(term.evaluate(nodes.xy, nodes.inputs).variance for term in terms)
    scales = with_errors(field.scales, outer.field.levels, nodes.xy, target, averaging.work)
    # Where the field has too little variance to carry the error of a changing one, the rest counts as unresolved.
    short = target - replace(field, scales=scales, unresolved=0.0).evaluate(nodes.xy, ())[1]
    unresolved += max(float(np.average(short, weights=averaging.parts)), 0.0)
    local_cov = field.local_cov + _within_cov(outer.pieces, outer.shares, field.design_mean, fitted.cov)
    return replace(field, scales=scales, unresolved=unresolved, local_cov=local_cov)


def _within_cov(pieces: Pieces, shares: Array, mean: Array, cov: Array) -> Array:
    """The part of the coefficients' covariance that the field cannot make up for: that which acts within zones.

    A prediction knows only how far a unit's covariates are from their overall `mean`. So each direction of the design
    counts by the share of its variance that lies within zones.
    """
    weight = shares / shares.sum()
    total = cross_product(pieces.design - mean, weight)
    within = cross_product(pieces.design - pieces.mean(pieces.design, shares)[pieces.row], weight)
    varies = np.ptp(pieces.design, axis=0) > 0
    if not varies.any():
        return np.zeros_like(cov)
    scale = np.divide(1, np.sqrt(np.diag(total)), out=np.zeros(len(mean)), where=varies)
    values, vectors = linalg.eigh(total * scale * scale[:, None])
    kept = values > _FLAT * values[-1]
    whitening = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    share, turn = linalg.eigh(whitening.T @ within @ whitening)
    directions = whitening @ turn
    shrink = (directions * np.sqrt(np.maximum(share, 0))) @ directions.T @ total
    return shrink @ cov @ shrink.T
