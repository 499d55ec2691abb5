"""What the out-of-fold predictions decide: whether there is a field at all, and the level of the counts."""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.crossfit.folds import CrossFit
from cfgeo._core.crossfit.spectrum import Evidence
from cfgeo._core.crossfit.working import mean_response
from cfgeo._core.families import Array
from cfgeo._core.glm import MAX_LEVERAGE, inverse, linear_predictor, quadratic_form
from cfgeo._core.scatter import support_of
from cfgeo._core.threads import Pool
from cfgeo._core.types import Glm, Noise, Problem


@dataclass(frozen=True)
class Validation:
    """Mean out-of-fold deviances."""

    loss: Array  # with the scales down to each level
    glm_loss: float
    glm_link: Array
    gain: float  # of the field over the GLM, in standard errors


def validate(problem: Problem, glm: Glm, fitted: CrossFit, pool: Pool) -> Validation:
    """Score the field, scale by scale, beside the plain GLM."""
    family, count = problem.family, len(problem.y)
    glm_link, difference = np.empty((2, count))

    def block(rows: slice) -> Array:
        part = problem.take(rows)
        glm_link[rows] = _left_out(part, glm)
        plain = part.weights * family.deviance(part.y, family.link.inverse(glm_link[rows]))
        centre, variance = fitted.link[rows], fitted.variance[rows]
        sums: list[float] = []
        for component, mean, sd in zip(
            fitted.components[::-1], fitted.scales.mean[::-1], fitted.scales.sd[::-1], strict=True
        ):
            loss = part.weights * family.deviance(part.y, mean_response(family, centre, variance))
            if not sums:
                difference[rows] = plain - loss
            sums.append(loss.sum())
            # A scale that is taken out counts by its mean and variance, which keeps the total right.
            centre, variance = centre - (component[rows] - mean), variance + sd**2
        return np.array([*sums, plain.sum()])

    losses = np.sum(pool.blocks(block, count), axis=0)[::-1] / count
    gain = difference.mean() * np.sqrt(count) / max(difference.std(), 1e-300)
    return Validation(losses[1:], float(losses[0]), glm_link, float(gain))


def earns_its_place(validation: Validation, evidence: Evidence, sd: Array) -> bool:
    """Whether the field's gain is beyond doubt, or both likely and worth having. `sd` is that of each fitted scale."""
    if validation.gain > 2.5 or (validation.gain > 1 and validation.loss[-1] < 0.985 * validation.glm_loss):
        return True
    # A few huge counts can own the deviance and hide a strong field from it, but not from the likelihood.
    terms = len(evidence.expected)
    grouping = np.eye(terms)[:, evidence.bands - 1 :]
    grouping[: evidence.bands, 0] = 1
    relative_error = np.sqrt(inverse(grouping.T @ evidence.information @ grouping)[0, 0])
    return bool(sd @ sd > 0.1 and relative_error < 1 / 3)


def add_up(problem: Problem, fitted: CrossFit, noise: Noise) -> float:
    """The shift of the intercept that makes out-of-fold counts sum to the observed total, shrunk by its own doubt.

    Overdispersion takes weight from the large counts that make up a total, so a misfit there would otherwise stay.
    The shift is at most what the overdispersion can account for, which is nothing for pure Poisson data.
    """
    observed = problem.weights * problem.y
    predicted = problem.weights * mean_response(problem.family, fitted.link, fitted.variance)
    miss = np.log(observed.sum() / predicted.sum())
    doubt = ((observed / observed.sum() - predicted / predicted.sum()) ** 2).sum()
    limit = (noise.nugget + max(noise.dispersion - 1, 0) * observed.sum() / (observed**2).sum()) / 2
    return float(np.clip(miss**3 / (miss**2 + doubt), -limit, limit))


def plain_noise(problem: Problem, glm: Glm) -> tuple[Noise, Array]:
    """The noise and the coefficients' covariance without a field. Only clear overdispersion widens the second."""
    if glm.family.name not in ("poisson", "binomial") or support_of(problem) == "binary":
        return Noise(glm.dispersion), glm.cov
    residual, weight = glm.family.working(problem.y, linear_predictor(problem, glm.beta))
    squares = problem.weights * weight * residual**2
    pearson = float(squares.sum() / max(len(squares) - len(glm.beta), 1))
    clear = pearson > 1 + 3 * squares.std() / np.sqrt(len(squares))
    return Noise(max(pearson, 1.0)), glm.cov * (pearson if clear else 1.0)


def _left_out(problem: Problem, glm: Glm) -> Array:
    """The GLM's linear predictor as it would be without each row, to first order."""
    link = linear_predictor(problem, glm.beta)
    residual, weight = glm.family.working(problem.y, link)
    spread = quadratic_form(problem.design, glm.cov)
    leverage = np.clip(spread * weight * problem.weights / glm.dispersion, 0, MAX_LEVERAGE)
    if glm.family.link_name != "identity":
        residual = np.clip(residual, -20, 20)
    return link - residual * leverage / (1 - leverage)
