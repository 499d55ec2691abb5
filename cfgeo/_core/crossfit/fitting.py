"""From a `Problem` to an `Estimate`: settle the variances, fit all rows and every fold at once, judge the field."""

from dataclasses import replace

import numpy as np

from cfgeo._core.crossfit.field import LatticeField
from cfgeo._core.crossfit.folds import CrossFit, cross_fit
from cfgeo._core.crossfit.kernels import Ints
from cfgeo._core.crossfit.ladder import Ladder, build_ladder
from cfgeo._core.crossfit.levels import FOLDS, Levels, row_order
from cfgeo._core.crossfit.rounds import Rounds
from cfgeo._core.crossfit.selection import Validation, add_up, earns_its_place, plain_noise, validate
from cfgeo._core.families import Array, Family
from cfgeo._core.glm import cross_product, inverse
from cfgeo._core.sites import Sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Glm, Noise, Options, Problem, Progress, ScaleTable

KERNEL = "gaussian"
DECAY = 0.5


def estimate(problem: Problem, sites: Sites, glm: Glm, options: Options, pool: Pool, progress: Progress) -> Estimate:
    """Fit the default method. If the field does not earn its place, the result is the plain GLM."""
    rng = np.random.default_rng(options.seed)
    ladder = build_ladder(sites, options.decay or DECAY, options.kernel == "exponential")
    order, levels = _arrange(ladder, sites, rng, pool)
    rows = problem.take(order)
    rounds = Rounds(rows, glm, levels)
    evidence = rounds.run(rng, lambda share: progress(0.85 * share))
    variance = rounds.spectrum.levels
    fitted = cross_fit(rounds, (rounds.level_freedom > 0.5 / len(variance)) | (variance > 0.01 * variance.sum()))
    progress(0.95)
    constant = rounds.covariates.constant
    if rows.family.is_count and constant.any():
        shift = add_up(rows, fitted, rounds.spectrum.noise)
        fitted = replace(fitted, beta=fitted.beta + shift * constant, link=fitted.link + shift)
    family, noise = _response_model(rounds)
    validation = validate(replace(rows, family=family), glm, fitted, pool)
    field = _field(rounds, fitted, centred=bool(constant.any()))
    scales = ScaleTable(ladder.bandwidth, np.diff(field.first), fitted.scales.sd > 0, fitted.scales.sd, validation.loss)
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
    )
    if not earns_its_place(validation, evidence, fitted.scales.sd / rounds.unit):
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
    return sites.order[place], Levels(ladder, sites.xy.take(site, axis=0), fold[site], pool)


def _response_model(rounds: Rounds) -> tuple[Family, Noise]:
    """The family and the noise of an observation about its site's mean."""
    family, noise = rounds.problem.family, rounds.spectrum.scatter
    if family.name == "negbin":
        return replace(family, alpha=max(noise.nugget, 1e-6)), Noise()
    return family, Noise(noise.dispersion * rounds.unit**2, noise.nugget * rounds.unit**2)


def _field(rounds: Rounds, fitted: CrossFit, centred: bool) -> LatticeField:
    ladder, design, scales = rounds.levels.ladder, rounds.problem.design, fitted.scales
    variance = rounds.spectrum.levels * rounds.unit**2
    share = np.zeros(len(variance))
    share[ladder.octaves] = ladder.by_octave(variance)
    return LatticeField(
        ladder=ladder,
        variance=variance,
        error_share=share,
        centre=scales.mean * centred,
        unresolved=rounds.spectrum.unresolved * rounds.unit**2,
        first=np.cumsum([0] + [len(values) for values in scales.values]),
        keys=np.concatenate([level.keys for level in rounds.levels.levels]),
        values=np.concatenate(scales.values),
        unexplained=np.concatenate(scales.unexplained),
        design_mean=np.einsum("i,ij->j", fitted.weight, design) / fitted.weight.sum(),
        local_cov=inverse(cross_product(design, fitted.weight, rounds.levels.pool)),
    )


def _without_field(result: Estimate, field: LatticeField, rows: Problem, glm: Glm, validation: Validation) -> Estimate:
    """The plain GLM. The field is 0, and its SD is that of the weak field that the data could not rule out."""
    noise, cov = plain_noise(rows, glm)
    zeros: Array = np.zeros(len(field.centre))
    knots = {name: getattr(field, name)[:0] for name in ("keys", "values", "unexplained")}
    field = replace(field, centre=zeros, first=0 * field.first, **knots)
    return replace(
        result,
        family=glm.family,
        beta=glm.beta,
        cov=cov,
        noise=noise,
        field=field,
        scales=replace(result.scales, accepted=zeros > 0, sd=zeros, loss=zeros + validation.glm_loss),
        oof_link=validation.glm_link,
        oof_sd=np.sqrt(field.link_variance(np.full(len(rows.y), field.total_variance), rows.design, cov)),
    )
