"""The path from zones and their pieces to a `Fit` of the fine units. Only the default method has it."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from cfgeo._core import degenerate
from cfgeo._core.areal.pieces import Pieces, Tangent
from cfgeo._core.areal.plain import fit_plain, weak_prior
from cfgeo._core.areal.result import ZoneEstimate
from cfgeo._core.arrays import Array
from cfgeo._core.engine import null_deviance, warn_if_unfinished
from cfgeo._core.glm import linear_predictor
from cfgeo._core.moments import response_moments
from cfgeo._core.predict import predict
from cfgeo._core.result import Fit
from cfgeo._core.sites import distinct_sites
from cfgeo._core.threads import Pool
from cfgeo._core.types import Inputs, Options, Problem, Progress


def zone_problem(zones: Problem, pieces: Pieces) -> Problem:
    """The zones as points: the centre and the mean design of each, by exposure, and its whole offset."""
    tangent = Tangent.at(pieces, zones.family.link, pieces.offset)
    xy = pieces.mean(pieces.xy, tangent.shares)
    first = np.unique(pieces.place, return_index=True)[1]
    design = np.where(np.ptp(pieces.design, axis=0) > 0, pieces.mean(pieces.design, tangent.shares), pieces.design[0])
    return replace(zones, xy=xy[first][pieces.place], design=design, offset=tangent.link)


def fit(zones: Problem, pieces: Pieces, options: Options, progress: Progress) -> tuple[Fit, ZoneEstimate]:
    """`zones` is from `zone_problem`, and the `options` are resolved."""
    from cfgeo._core.crossfit.areal.fitting import estimate

    degenerate.check_rows(zones)
    with Pool(options.threads) as pool:
        centres = distinct_sites(zones.xy, pool)
        degenerate.check_sites(centres)
        held = weak_prior(zones, pieces)
        glm, linear = fit_plain(zones, pieces, held)
        of_zones = replace(zones, family=zones.family.with_nugget(0.0))  # a zone's own effect takes any overdispersion
        null = null_deviance(of_zones, pool)
        degenerate.check_glm(linear, glm, null)
        of_units, own = estimate(linear, pieces, centres, glm, held, options, pool, progress)
    unfinished = of_units.unfinished + ("the plain GLM was still changing at its last step",) * (not glm.converged)
    warn_if_unfinished(unfinished)

    def deviance(link: Array) -> float:
        return float(zones.weights @ of_zones.family.deviance(zones.y, zones.family.link.inverse(link)))

    deviances = (deviance(own.link), deviance(linear_predictor(linear, glm.beta)), max(null, 1e-300))
    options = replace(options, anisotropy=False, regional=False)
    result = Fit(options, replace(of_units, unfinished=unfinished), glm, *deviances, zones.support)
    result = _with_right_total(result, own, zones, pieces)
    progress(1.0)
    return result, own


def link_draws(
    fit: Fit,
    own: ZoneEstimate,
    zones: Problem,
    pieces: Pieces,
    new: tuple[Array, Array, Inputs] | None,
    seed: int,
    batches: int,
) -> Generator[Array, None, None]:
    """Batches of joint draws of the linear predictor's error: at `new` sites, design and inputs, or of the zones."""
    from cfgeo._core.crossfit.areal.draws import link_draws

    values = at_pieces(fit, pieces, ("link",))
    shares = Tangent.at(pieces, zones.family.link, values["link"], own.within[pieces.row]).shares
    with Pool(fit.options.threads) as pool:
        yield from link_draws(fit.estimate, own, zones, pieces, shares, new, seed, batches, pool)


def at_pieces(fit: Fit, pieces: Pieces, columns: tuple[str, ...]) -> dict[str, Array]:
    """The predictions for the units of the pieces."""
    arguments = (fit, pieces.xy, pieces.design, pieces.offset)
    return predict(*arguments, inputs=pieces.inputs, columns=columns, threads=fit.options.threads)


def _with_right_total(fit: Fit, own: ZoneEstimate, zones: Problem, pieces: Pieces) -> Fit:
    """Shift the intercept so that the units' expected counts add up to the zones', less those zones' own effects.

    The fit allowed for the units' uncertainty zone by zone, and predictions do so unit by unit.
    """
    estimate = fit.estimate
    constant = np.linalg.lstsq(zones.design, np.ones(len(zones.y)), rcond=None)[0]
    if not estimate.family.is_count or not np.allclose(zones.design @ constant, 1):
        return fit
    of_units = pieces.total(pieces.weight * at_pieces(fit, pieces, ("pred",))["pred"])
    of_zones = response_moments(estimate.family.link, own.link, np.sqrt(own.variance))[0]
    weight = of_zones / (1 + of_zones * np.mean(own.own**2))  # the precision of each zone's ratio
    shift = np.log(np.average(of_zones / of_units, weights=weight))
    return replace(fit, estimate=replace(estimate, beta=estimate.beta + shift * constant))
