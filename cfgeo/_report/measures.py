"""Measures of fit: deviances, pseudo-R2 and the validated loss."""

import numpy as np
from scipy import special

from cfgeo._core.families import Array
from cfgeo._fit.fitted import Fitted


def measures_of_fit(fitted: Fitted) -> dict[str, tuple[float, float]]:
    """The GLM's value and the model's, by name. McFadden's `1 - loglik / null loglik` is for discrete responses."""
    fit = fitted.fit
    measures = {"deviance": (fit.glm_deviance, fit.deviance)}
    if not fit.estimate.family.has_dispersion:
        floor = -2 * _saturated_loglik(fitted)
        glm, ours = (1 - (value + floor) / (fit.null_deviance + floor) for value in measures["deviance"])
        measures["mcfadden_r2"] = glm, ours
    measures["pseudo_r2"] = fit.glm_pseudo_r2, fit.pseudo_r2
    return measures | {"validated_loss": (fit.estimate.glm_loss, fit.loss)}


def _saturated_loglik(fitted: Fitted) -> float:
    """The log-likelihood of means that equal the responses; the deviance is measured from it."""
    family = fitted.family
    y = fitted.problem.y
    weights = fitted.problem.weights
    if family.is_proportion:
        prior = np.ones(len(y))  # without cbind, the weights are the trials
        if fitted.formula.parsed.has_trials and fitted.weights is not None:
            prior = fitted.weights[fitted.used]
        trials = weights / prior
        return float(prior @ (_poisson_peak(y * trials) + _poisson_peak((1 - y) * trials) - _poisson_peak(trials)))
    if not family.alpha:
        return float(weights @ _poisson_peak(y))
    size = np.full(1, 1 / family.alpha)
    terms = _poisson_peak(y) + _poisson_peak(size) - _poisson_peak(y + size) - np.log1p(y / size)
    return float(weights @ terms)


def _poisson_peak(count: Array) -> Array:
    """The log-probability of a Poisson count at its own mean."""
    return special.xlogy(count, count) - count - special.gammaln(count + 1)
