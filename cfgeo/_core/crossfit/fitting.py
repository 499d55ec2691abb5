"""From a `Problem` to an `Estimate`: settle the variances, fit all rows and every fold at once, judge the field."""

from dataclasses import replace

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.folds import CrossFit, cross_fit
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._core.crossfit.lattice.ladder import Ladder, build_ladder
from cfgeo._core.crossfit.lattice.levels import Levels, row_order
from cfgeo._core.crossfit.outer import OuterIterations
from cfgeo._core.crossfit.rows import FOLDS, Rows
from cfgeo._core.crossfit.selection import Validation, add_up, earns_its_place, plain_noise, validate
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.crossfit.terms.kinds import KINDS
from cfgeo._core.families import Family, Noise
from cfgeo._core.glm import cross_product, inverse
from cfgeo._core.sites import Sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Glm, Options, Problem, Progress, ScaleTable

KERNEL = "gaussian"  # on a lattice, the exponential kernel predicts smooth fields worse
DECAY = 0.5  # with joint fitting, smaller steps cost time and gain next to nothing


def estimate(problem: Problem, sites: Sites, glm: Glm, options: Options, pool: Pool, progress: Progress) -> Estimate:
    """Fit the default method. If no term earns its place, the result is the plain GLM."""
    rng = np.random.default_rng(options.seed)
    ladder = build_ladder(sites, options.decay or DECAY, options.kernel == "exponential")
    order, levels = _arrange(ladder, sites, rng, pool)
    rows = problem.take(order)
    spatial = FieldTerm(levels, not rows.family.is_linear, rng)
    others = [KINDS[kind].start(name, rows.xy, rows.inputs, levels.rows, rng) for name, kind in rows.terms.items()]
    outer = OuterIterations(rows, glm, levels.rows, spatial, others)
    score = outer.run(rng, lambda share: progress(0.85 * share))
    fitted = cross_fit(outer)
    progress(0.95)
    constant = outer.covariates.constant
    if rows.family.is_count and constant.any():
        shift = add_up(rows, fitted, outer.noise.noise)
        fitted = replace(fitted, beta=fitted.beta + shift * constant, link=fitted.link + shift)
    family, noise = _observation_model(outer)
    validation = validate(replace(rows, family=family), glm, fitted, pool)
    field = _field(outer, fitted, centred=bool(constant.any()))
    sd = fitted.terms[0].sd
    scales = ScaleTable(ladder.bandwidth, np.diff(field.scales.first), sd > 0, sd, validation.loss)
    result = Estimate(
        family=family,
        beta=fitted.beta + constant * field.centre.sum(),
        cov=fitted.cov,
        noise=noise,
        field=field,
        scales=scales,
        glm_loss=validation.glm_loss,
        oof_link=fitted.link,
        oof_sd=np.sqrt(fitted.variance),
        working_weight=fitted.weight,
        terms=tuple(term.fitted for term in fitted.terms[1:]),
    )
    accepted = [
        earns_its_place(index, validation, score, outer.components.slices[index], term.sd / outer.unit)
        for index, term in enumerate(fitted.terms)
    ]
    if not any(accepted):
        result = _without_field(result, field, rows, glm, validation)
    by_row = {name: np.empty(len(order)) for name in ("oof_link", "oof_sd", "working_weight")}
    for name, values in by_row.items():
        values[order] = getattr(result, name)
    return replace(result, **by_row)  # type: ignore[arg-type]


def _arrange(ladder: Ladder, sites: Sites, rng: np.random.Generator, pool: Pool) -> tuple[Ints, Levels]:
    """The solver's order of the rows, and those rows on the ladder, with a random fold for each site."""
    site = sites.of_row[sites.order]
    place = row_order(ladder, sites.xy.take(site, axis=0), pool)
    site = site[place]
    fold = rng.permuted((np.arange(len(sites.xy)) % FOLDS).astype(np.uint8))
    return sites.order[place], Levels(ladder, sites.xy.take(site, axis=0), Rows(fold[site], pool))


def _observation_model(outer: OuterIterations) -> tuple[Family, Noise]:
    """The family and the noise of an observation about its site's mean."""
    family = outer.problem.family
    noise = outer.noise.without(outer.unresolved)
    if family.nugget is not None:
        return family.with_nugget(max(noise.nugget, 1e-6)), Noise()
    return family, Noise(noise.dispersion * outer.unit**2, noise.nugget * outer.unit**2)


def _field(outer: OuterIterations, fitted: CrossFit, centred: bool) -> LatticeField:
    design = outer.problem.design
    return LatticeField(
        scales=fitted.terms[0].fitted,
        centre=fitted.terms[0].mean * centred,
        unresolved=outer.unresolved * outer.unit**2,
        design_mean=np.einsum("i,ij->j", fitted.weight, design) / fitted.weight.sum(),
        local_cov=inverse(cross_product(design, fitted.weight, outer.rows.pool)),
    )


def _without_field(result: Estimate, field: LatticeField, rows: Problem, glm: Glm, validation: Validation) -> Estimate:
    """The plain GLM. The field is 0, and its SD is that of the weak field that the data could not rule out."""
    noise, cov = plain_noise(rows, glm)
    zeros: Array = np.zeros(len(field.centre))
    knots = {name: getattr(field.scales, name)[:0] for name in ("keys", "values", "unexplained")}
    field = replace(field, centre=zeros, scales=replace(field.scales, first=0 * field.scales.first, **knots))
    return replace(
        result,
        family=glm.family,
        terms=(),
        beta=glm.beta,
        cov=cov,
        noise=noise,
        field=field,
        scales=replace(result.scales, accepted=zeros > 0, sd=zeros, loss=zeros + validation.glm_loss),
        oof_link=validation.glm_link,
        oof_sd=np.sqrt(field.link_variance(np.full(len(rows.y), field.total_variance), rows.design, cov)),
    )
