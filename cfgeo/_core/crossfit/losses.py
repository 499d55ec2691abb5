"""What the out-of-fold predictions say: the loss scale by scale, and the level of the counts."""

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.folds import CrossFit
from cfgeo._core.crossfit.whole_field import whole_field
from cfgeo._core.families import Noise
from cfgeo._core.glm import MAX_LEVERAGE, linear_predictor, quadratic_form
from cfgeo._core.moments import response_moments
from cfgeo._core.threads import Pool
from cfgeo._core.types import Glm, Problem

_LONGEST_RESIDUAL = 20.0  # under a curved link, a longer working residual means nothing


def validated_losses(problem: Problem, glm: Glm, fitted: CrossFit, pool: Pool) -> tuple[float, Array]:
    """The mean out-of-fold deviance of the plain GLM, and of the model with the field's scales down to each level.

    A scale that is taken out counts by its mean and variance, which keeps the total right.
    """
    family = problem.family
    field = whole_field(fitted)

    def block(rows: slice) -> Array:
        part = problem.take(rows)
        centre = fitted.link[rows]
        variance = fitted.variance[rows]
        sums = []
        for level in reversed(range(len(field.sd))):
            mean = response_moments(family.link, centre, np.sqrt(variance), rough=True)[0]
            sums.append((part.weights * family.deviance(part.y, mean)).sum())
            centre = centre - (field.held_out[level, rows] - field.mean[level])
            variance = variance + field.sd[level] ** 2
        plain = (part.weights * family.deviance(part.y, glm.family.link.inverse(_left_out(part, glm)))).sum()
        return np.array([plain, *sums[::-1]])

    losses = np.sum(pool.blocks(block, len(problem.y)), axis=0) / len(problem.y)
    return float(losses[0]), losses[1:]


def count_sums(problem: Problem, fitted: CrossFit, rows: slice = slice(None)) -> Array:
    """Of the observed counts o and the out-of-fold ones p: the sums of o, p, o^2, o p and p^2."""
    weights = problem.weights[rows]
    observed = weights * problem.y[rows]
    predicted = weights * response_moments(problem.family.link, fitted.link[rows], np.sqrt(fitted.variance[rows]))[0]
    return np.array([part.sum() for part in (observed, predicted, observed**2, observed * predicted, predicted**2)])


def total_shift(sums: Array, noise: Noise) -> float:
    """The shift of the intercept that makes out-of-fold counts sum to the observed total, shrunk by its own doubt.

    Overdispersion takes weight from the large counts that make up a total, so a misfit there would otherwise stay.
    The shift is at most what the overdispersion can account for, which is nothing for pure Poisson data.
    """
    observed, predicted, observed_square, product, predicted_square = sums
    miss = np.log(observed / predicted)
    doubt = observed_square / observed**2 - 2 * product / (observed * predicted) + predicted_square / predicted**2
    limit = (noise.nugget + max(noise.dispersion - 1, 0) * observed / observed_square) / 2
    return float(np.clip(miss**3 / (miss**2 + doubt), -limit, limit))


def _left_out(problem: Problem, glm: Glm) -> Array:
    """The GLM's linear predictor as it would be without each row, to first order."""
    link = linear_predictor(problem, glm.beta)
    residual, weight = glm.family.working(problem.y, link)
    spread = quadratic_form(problem.design, glm.cov)
    leverage = np.clip(spread * weight * problem.weights / glm.dispersion, 0, MAX_LEVERAGE)
    if not glm.family.is_linear:
        residual = np.clip(residual, -_LONGEST_RESIDUAL, _LONGEST_RESIDUAL)
    return link - residual * leverage / (1 - leverage)
