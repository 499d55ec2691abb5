"""What the held-out rows say about the field's error (Appendix A1.1) and about the noise."""

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.families import Family, Noise
from cfgeo._core.holdout.field import HoldoutField, scale_variance
from cfgeo._core.holdout.sweep import Stage, Sweep, stage_link, working
from cfgeo._core.types import Problem

_SEARCH_WIDTH = 12  # of the log calibration, each way from its natural size
_BISECTIONS = 24  # which find it to six digits
_MAX_ROWS = 20_000  # enough for a mean variance
# The least and the most error variance, in units of the fitted field's variance. The paper's max(v_emp - v, 0) is a
# difference of two noisy numbers: it can be 0, a flat map, or with very sparse counts a hundred times too large.
_ERROR_RANGE = (0.02, 2.0)


def error_variance(sweep: Sweep, stage: Stage) -> float:
    """By how much the weighted squared residual of held-out rows exceeds that of the training rows."""
    held, fitted = (
        np.average(residual**2, weights=weight)
        for residual, weight in (
            working(sweep.held, stage_link(sweep.held, stage, sweep.held_site)),
            working(sweep.fitted, stage_link(sweep.fitted, stage, sweep.fitted_site)),
        )
    )
    return float(np.clip(held - fitted, *(share * stage.field.var() for share in _ERROR_RANGE)))


def calibrated_field(sweep: Sweep, stage: Stage, error: float, floor: float) -> HoldoutField:
    """The field whose error variance, averaged over the held-out rows with their working weights, is `error`."""
    if not stage.scales:
        return HoldoutField((), np.empty(0), 1.0, floor)
    rows = slice(None, None, len(sweep.held.y) // _MAX_ROWS + 1)
    weight = working(sweep.held, stage_link(sweep.held, stage, sweep.held_site))[1][rows]
    precisions = np.array([scale.at(sweep.held.xy[rows], sweep.pool)[2] for scale in stage.scales])
    ceilings = scale_ceilings(stage, error)
    natural = np.log(np.mean(precisions.mean(axis=1) * ceilings) + 1e-100)
    low, high = natural - _SEARCH_WIDTH, natural + _SEARCH_WIDTH
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        variance = scale_variance(precisions, ceilings[:, None], np.exp(middle)).sum(axis=0)
        low, high = (middle, high) if np.average(variance, weights=weight) < error else (low, middle)
    return HoldoutField(stage.scales, ceilings, float(np.exp(low)), floor)


def scale_ceilings(stage: Stage, error: float) -> Array:
    """Share the field's own variance, fitted and missed, among the scales."""
    shares = np.square(stage.sds) + 1e-100
    return shares / shares.sum() * (stage.field.var() + error) + 1e-100


def fitted_noise(rows: Problem, eta: Array) -> float:
    """The dispersion of fitted rows, or the negative binomial's `alpha`. Overfitting makes it too small."""
    nugget = rows.family.with_shape_from(rows.y, rows.family.link.inverse(eta), rows.weights).nugget
    if nugget is not None:
        return nugget
    residual, weight = working(rows, eta)
    return float(np.mean(weight * residual**2))


def held_out_noise(rows: Problem, eta: Array, variance: Array, least: float) -> tuple[Family, Noise]:
    """The noise of held-out `rows` beyond the link's error `variance`; at `least` that of the fitted rows."""
    family = rows.family
    if family.nugget is not None:
        alpha = (1 + fitted_noise(rows, eta)) * float(np.exp(-variance.mean())) - 1
        return family.with_nugget(max(alpha, least)), Noise()
    residual, weight = working(rows, eta)
    dispersion = max(float(np.mean(weight * (residual**2 - variance))), least)
    if family.has_dispersion:
        return family, Noise(dispersion)
    if rows.support == "binary":
        return family, Noise()
    return family, Noise(nugget=max(dispersion - 1, 0.0) / float(weight.mean()))
