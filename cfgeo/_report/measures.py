"""Measures of fit: deviances, pseudo-R2 and the validated loss."""

import numpy as np

from cfgeo._fit.fitted import Fitted


def measures_of_fit(fitted: Fitted) -> dict[str, tuple[float, float]]:
    """The GLM's value and the model's, by name. McFadden's `1 - loglik / null loglik` is for discrete responses."""
    fit = fitted.fit
    measures = {"deviance": (fit.glm_deviance, fit.deviance)}
    if (saturated := _saturated_loglik(fitted)) is not None:
        floor = -2 * saturated
        glm, ours = (1 - (value + floor) / (fit.null_deviance + floor) for value in measures["deviance"])
        measures["mcfadden_r2"] = glm, ours
    measures["pseudo_r2"] = fit.glm_pseudo_r2, fit.pseudo_r2
    return measures | {"validated_loss": (fit.estimate.glm_loss, fit.loss)}


def _saturated_loglik(fitted: Fitted) -> float | None:
    """The log-likelihood of means that equal the responses; the deviance is measured from it."""
    if fitted.digest is not None:
        return fitted.digest.saturated_loglik
    problem = fitted.problem
    prior = problem.weights
    if fitted.family.is_proportion:
        prior = np.ones(len(prior))  # without cbind, the weights are the trials
        if fitted.formula.parsed.has_trials and fitted.weights is not None:
            prior = fitted.weights[fitted.used]
    by_row = fitted.row_family.saturated_loglik(problem.y, problem.weights / prior)
    return None if by_row is None else float(prior @ by_row)
