"""From a `Problem` to an `Estimate`: settle the variances, fit all rows and every fold at once, judge the field."""

from dataclasses import replace

import numpy as np

from cfgeo.core.crossfit.field import LatticeField
from cfgeo.core.crossfit.folds import CrossFit, cross_fit
from cfgeo.core.crossfit.ladder import build_ladder
from cfgeo.core.crossfit.levels import FOLDS, Levels, row_order
from cfgeo.core.crossfit.rounds import Rounds
from cfgeo.core.crossfit.spectrum import Evidence
from cfgeo.core.crossfit.validation import Validation, plain_noise, validate
from cfgeo.core.crossfit.working import mean_response
from cfgeo.core.families import Array, Family
from cfgeo.core.glm import inverse
from cfgeo.core.sites import Sites
from cfgeo.core.threads import Pool
from cfgeo.core.types import Estimate, Glm, Noise, Options, Problem, Progress, ScaleTable

KERNEL = "gaussian"
DECAY = 0.5

P = dict(gate=1.0)
LAST = {}


def estimate(problem: Problem, sites: Sites, glm: Glm, options: Options, pool: Pool, progress: Progress) -> Estimate:
    """Fit the default method. If the field does not earn its place, the result is the plain GLM."""
    rng = np.random.default_rng(options.seed)
    ladder = build_ladder(sites, options.decay or DECAY, options.kernel == "exponential")
    order = sites.order[row_order(ladder, problem.xy.take(sites.order, axis=0), pool)]
    rows = problem.take(order)
    fold = (rng.permutation(len(sites.xy)) % FOLDS).astype(np.uint8)[sites.of_row[order]]
    rounds = Rounds(rows, glm, Levels(ladder, rows.xy, fold, pool))
    evidence = rounds.run(rng, lambda share: progress(0.85 * share))
    variance = rounds.spectrum.levels
    accepted = (evidence.level_freedom > 0.5 / len(variance)) | (variance > 0.01 * variance.sum())
    fitted = cross_fit(rounds, accepted, lambda share: progress(0.85 + 0.15 * share))
    constant = rounds.covariates.constant
    fitted = _add_up(rounds, fitted, constant)
    fitted = replace(fitted, beta=fitted.beta + constant * fitted.mean.sum(), mean=fitted.mean * constant.any())
    family, noise = _response_model(rounds)
    validation = validate(replace(rows, family=family), glm, fitted, pool)
    LAST.update(z=validation.gain, wald=_strength(evidence, len(rounds.spectrum.bands)), rounds=rounds)
    if _earns_its_place(rounds, evidence, fitted, validation):
        result = _with_field(rounds, fitted, validation, family, noise)
    else:
        result = _without_field(rounds, glm, fitted, validation)
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    by_row = {name: getattr(result, name)[back] for name in ("oof_link", "oof_sd", "working_weight")}
    return replace(result, **by_row)


def _earns_its_place(rounds: Rounds, evidence: Evidence, fitted: CrossFit, validation: Validation) -> bool:
    """Whether the field's out-of-fold gain is beyond doubt, or both likely and worth having."""
    if validation.gain > 2.5 or (validation.gain > 1 and validation.loss[-1] < 0.985 * validation.glm_loss):
        return True
    # A few huge counts can own the deviance and hide a strong field from it, but not from the likelihood.
    return bool((fitted.sd**2).sum() > 0.1 * rounds.unit**2) and _strength(evidence, len(rounds.spectrum.bands)) > 3


def _strength(evidence: Evidence, bands: int) -> float:
    """The field's variance over its standard error."""
    terms = len(evidence.expected)
    grouping = np.zeros((terms, 1 + terms - bands))
    grouping[:bands, 0], grouping[bands:, 1:] = 1, np.eye(terms - bands)
    return float(inverse(grouping.T @ evidence.information @ grouping)[0, 0] ** -0.5)


def _response_model(rounds: Rounds) -> tuple[Family, Noise]:
    """The family and the noise of an observation about its site's mean."""
    family, noise = rounds.problem.family, rounds.spectrum.scatter
    if family.name == "negbin":
        return replace(family, alpha=max(noise.nugget, 1e-6)), Noise()
    return family, Noise(noise.dispersion * rounds.unit**2, noise.nugget * rounds.unit**2)


def _add_up(rounds: Rounds, fitted: CrossFit, constant: Array) -> CrossFit:
    """Shift the intercept so that out-of-fold counts sum to the observed total, as far as the data are sure of it.

    Overdispersion takes weight from the large counts that make up a total, so a misfit there would otherwise stay.
    The shift is at most what the overdispersion can account for, which is nothing for pure Poisson data.
    """
    problem, noise = rounds.problem, rounds.spectrum.noise
    if not problem.family.is_count or not constant.any():
        return fitted
    mean = mean_response(problem.family, fitted.fixed + fitted.components.sum(axis=0), fitted.variance)
    observed, predicted = problem.weights * problem.y, problem.weights * mean
    miss = np.log(observed.sum() / predicted.sum())
    doubt = ((observed / observed.sum() - predicted / predicted.sum()) ** 2).sum()
    limit = (noise.nugget + max(noise.dispersion - 1, 0) * observed.sum() / (observed**2).sum()) / 2
    shift = np.clip(miss**3 / (miss**2 + doubt), -limit, limit)
    return replace(fitted, beta=fitted.beta + shift * constant, fixed=fitted.fixed + shift)


def _with_field(rounds: Rounds, fitted: CrossFit, validation: Validation, family, noise) -> Estimate:
    field = _field(rounds, fitted, fitted.values, fitted.unexplained)
    scales = ScaleTable(field.ladder.bandwidth, np.diff(field.first), fitted.sd > 0, fitted.sd, validation.loss)
    return Estimate(
        family, fitted.beta, fitted.cov, noise, field, scales, validation.glm_loss, validation.link, validation.sd,
        fitted.weight,
    )


def _without_field(rounds: Rounds, glm: Glm, fitted: CrossFit, validation: Validation) -> Estimate:
    """The plain GLM. The field is 0, and its SD is that of the weak field that the data could not rule out."""
    noise, cov = plain_noise(rounds.problem, glm)
    field = _field(rounds, fitted, [values[:0] for values in fitted.values], [u[:0] for u in fitted.unexplained])
    zeros = np.zeros(len(fitted.sd))
    knots = np.array([len(values) for values in fitted.values])
    scales = ScaleTable(field.ladder.bandwidth, knots, zeros > 0, zeros, zeros + validation.glm_loss)
    sd = np.sqrt(field.link_variance(np.full(len(fitted.weight), field.total_variance), rounds.problem.design, cov))
    return Estimate(glm.family, glm.beta, cov, noise, field, scales, validation.glm_loss, validation.glm_link, sd, fitted.weight)


def _field(rounds: Rounds, fitted: CrossFit, values, unexplained) -> LatticeField:
    ladder, design = rounds.levels.ladder, rounds.problem.design
    variance = rounds.spectrum.levels * rounds.unit**2
    share = np.zeros(len(variance))
    share[ladder.octaves] = ladder.by_octave(variance)
    keys = [level.keys[: len(kept)] for level, kept in zip(rounds.levels.levels, values, strict=True)]
    mean = np.einsum("i,ij->j", fitted.weight, design) / fitted.weight.sum()
    return LatticeField(
        ladder=ladder,
        variance=variance,
        error_share=share,
        centre=fitted.mean * (len(values[0]) > 0),
        unresolved=rounds.spectrum.unresolved * rounds.unit**2,
        first=np.cumsum([0] + [len(kept) for kept in values]),
        keys=np.concatenate(keys),
        values=np.concatenate(values),
        unexplained=np.concatenate(unexplained),
        design_mean=mean,
        local_cov=inverse(np.einsum("ij,ik->jk", design * fitted.weight[:, None], design)),
    )
