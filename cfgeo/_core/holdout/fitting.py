"""Choose the scales on held-out sites, refit them on every row, and attach the uncertainty."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._core.families import Noise
from cfgeo._core.glm import cross_product, inverse, linear_predictor, quadratic_form
from cfgeo._core.holdout import calibration, knots
from cfgeo._core.holdout.field import HoldoutField
from cfgeo._core.holdout.local import LocalMeans
from cfgeo._core.holdout.sandwich import coefficient_covariance
from cfgeo._core.holdout.sweep import Stage, Sweep, stage_link, working
from cfgeo._core.sites import Sites, typical_spacing, without_strays
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Glm, Options, Problem, Progress, ScaleTable

KERNEL = "exponential"
DECAY = 0.9

_TRAINING_SHARE = 0.75  # as in the paper
_VITAL = 0.15  # the leverage, or the shift in its own fit, that makes a row vital to the coefficients
_MAX_STEP = 2.0  # the largest local mean under a curved link


def estimate(problem: Problem, sites: Sites, glm: Glm, options: Options, pool: Pool, progress: Progress) -> Estimate:
    """Fit by the published algorithm. Rows at one site stay on one side of the split."""
    problem, unit = _with_unit_weights(replace(problem, family=glm.family), glm)
    rng = np.random.default_rng(options.seed)
    count = len(sites.xy)
    local = LocalMeans(options.kernel == "gaussian", np.inf if glm.family.is_linear else _MAX_STEP, pool)
    trial = Sweep(problem, sites, _split(problem, sites, glm, rng), local, pool)
    core = without_strays(sites.xy)
    diagonal = float(np.hypot(*np.ptp(core, axis=0)))
    bandwidths = knots.bandwidths(diagonal, typical_spacing(sites), options.decay or DECAY)
    counts = np.minimum(np.round(1.5 * (diagonal / bandwidths) ** 2), len(core)).astype(np.int64)
    placed: list[Array] = []

    def knots_of(index: int) -> Array:
        progress(0.55 * index / len(bandwidths))
        placed.append(knots.place_knots(core, counts[index], rng))
        return placed[index]

    selected, losses = trial.select(trial.start(glm.beta), bandwidths, knots_of)
    whole = Sweep(problem, sites, np.ones(count, bool), local, pool)
    final = Stage(glm.beta, np.zeros(count))
    tried = bandwidths[: len(placed)]
    accepted = np.diff(losses) < 0
    for index in np.flatnonzero(accepted):
        progress(0.55 + 0.35 * len(final.scales) / accepted.sum())
        final = whole.add_scale(final, placed[index], tried[index]) or final
    sd = np.zeros(len(tried))
    sd[accepted] = final.sds
    table = ScaleTable(tried, counts[: len(tried)], accepted, sd, losses[1:] * unit)
    return _with_uncertainty(trial, selected, whole, final, glm, table, float(losses[0] * unit), unit)


def _split(problem: Problem, sites: Sites, glm: Glm, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Random training sites. A rare category, or its only events, must be among them, or its coefficient is lost."""
    residual, weight = working(problem, linear_predictor(problem, glm.beta))
    bread = inverse(cross_product(problem.design, weight))
    influence = weight * quadratic_form(problem.design, bread)
    if not problem.family.is_linear:
        influence *= np.maximum(np.abs(residual), 1)
    by_site = np.bincount(sites.of_row, influence)
    priority = np.where(by_site > max(_VITAL, 4 * np.median(by_site)), -by_site, rng.random(len(by_site)))
    return priority.argsort(kind="stable").argsort() < round(_TRAINING_SHARE * len(priority))


def _with_unit_weights(problem: Problem, glm: Glm) -> tuple[Problem, float]:
    """Where a dispersion absorbs the size of the weights, take it out: the blend is not free of their unit."""
    if not problem.family.has_dispersion:
        return problem, 1.0
    unit = float(working(problem, linear_predictor(problem, glm.beta))[1].mean())
    return replace(problem, weights=problem.weights / unit), unit


def _with_uncertainty(
    trial: Sweep, selected: Stage, whole: Sweep, final: Stage, glm: Glm, table: ScaleTable, glm_loss: float, unit: float
) -> Estimate:
    problem = whole.fitted
    sites = whole.sites
    pool = whole.pool
    eta = stage_link(problem, final, sites.of_row)
    (residual, weight) = working(problem, eta)
    in_sample = calibration.fitted_noise(problem, eta)
    floor = (in_sample if problem.family.has_dispersion else 1.0) / float(weight.sum())
    error = calibration.error_variance(trial, selected)
    held_field = calibration.calibrated_field(trial, selected, error, floor)
    field = held_field
    cov = glm.cov
    if final.scales:
        field = replace(held_field, scales=final.scales, ceilings=calibration.scale_ceilings(final, error))
        field_sd = np.sqrt(_variance(field, sites.xy, pool))
        cov = coefficient_covariance(
            problem.design, residual, weight, field_sd, sites, table.bandwidth[table.accepted], pool
        )
    held = ~trial.training[sites.of_row]
    oof_link, oof_sd = np.full((2, len(held)), np.nan)
    oof_link[held] = stage_link(trial.held, selected, trial.held_site)
    variance = field.link_variance(_variance(held_field, trial.held.xy, pool), trial.held.design, cov)
    oof_sd[held] = np.sqrt(variance)
    family, noise = calibration.held_out_noise(trial.held, oof_link[held], variance, in_sample)
    noise = replace(noise, dispersion=noise.dispersion * unit)
    if not final.scales:
        family = glm.family
        noise = Noise(glm.dispersion, noise.nugget)
    precision = weight * unit / noise.dispersion
    return Estimate(family, final.beta, cov, noise, field, table, glm_loss, oof_link, oof_sd, precision)


def _variance(field: HoldoutField, xy: Array, pool: Pool) -> Array:
    return np.concatenate(pool.blocks(lambda rows: field.evaluate(xy[rows], ())[1], len(xy), 4096))
