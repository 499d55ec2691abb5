"""The out-of-fold loss of the field, scale by scale, beside the plain GLM's."""

from dataclasses import dataclass

import numpy as np

from cfgeo.core.crossfit.folds import CrossFit
from cfgeo.core.crossfit.working import mean_response
from cfgeo.core.families import Array
from cfgeo.core.glm import linear_predictor
from cfgeo.core.scatter import support_of
from cfgeo.core.threads import Pool
from cfgeo.core.types import Glm, Noise, Problem


@dataclass(frozen=True)
class Validation:
    link: Array
    sd: Array
    loss: Array  # with the scales down to each level
    glm_link: Array
    glm_loss: float
    gain: float  # of the field over the GLM, in standard errors


def validate(problem: Problem, glm: Glm, fitted: CrossFit, pool: Pool) -> Validation:
    family, count = problem.family, len(problem.y)
    link, glm_link, difference = np.empty((3, count))
    # Scales that are not yet in count by their mean and variance, which keeps the total right at every step.
    means = fitted.components.mean(axis=1, dtype=np.float64)
    missing = np.append(np.cumsum(fitted.sd[:0:-1] ** 2)[::-1], 0)

    def block(rows: slice) -> Array:
        part = problem.take(rows)
        glm_link[rows] = _left_out(part, glm)
        plain = part.weights * family.deviance(part.y, family.link.inverse(glm_link[rows]))
        centre, sums = fitted.fixed[rows] + means.sum(), [plain.sum()]
        for component, mean, extra in zip(fitted.components[:, rows], means, missing, strict=True):
            centre += component - mean
            loss = part.weights * family.deviance(part.y, mean_response(family, centre, fitted.variance[rows] + extra))
            sums.append(loss.sum())
        link[rows], difference[rows] = centre, plain - loss
        return np.array(sums)

    glm_loss, *loss = np.sum(pool.blocks(block, count, 16_384), axis=0) / count
    gain = difference.mean() * np.sqrt(count) / max(difference.std(), 1e-300)
    return Validation(link, np.sqrt(fitted.variance), np.array(loss), glm_link, float(glm_loss), float(gain))


def _left_out(problem: Problem, glm: Glm) -> Array:
    """The GLM's linear predictor as it would be without each row, to first order."""
    link = linear_predictor(problem, glm.beta)
    residual, weight = glm.family.working(problem.y, link)
    spread = np.einsum("ij,ij->i", np.einsum("ij,jk->ik", problem.design, glm.cov), problem.design)
    leverage = np.clip(spread * weight * problem.weights / glm.dispersion, 0, 0.8)
    if glm.family.link_name != "identity":
        residual = np.clip(residual, -20, 20)
    return link - residual * leverage / (1 - leverage)


def plain_noise(problem: Problem, glm: Glm) -> tuple[Noise, Array]:
    """The noise and the coefficients' covariance without a field. Clear overdispersion widens both."""
    if glm.family.name not in ("poisson", "binomial") or support_of(problem) == "binary":
        return Noise(glm.dispersion), glm.cov
    residual, weight = glm.family.working(problem.y, linear_predictor(problem, glm.beta))
    squares = problem.weights * weight * residual**2
    pearson = float(squares.sum() / max(len(squares) - len(glm.beta), 1))
    clear = pearson > 1 + 3 * squares.std() / np.sqrt(len(squares))
    return Noise(max(pearson, 1.0)), glm.cov * (pearson if clear else 1.0)
