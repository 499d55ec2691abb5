"""Term by term, what the out-of-fold predictions say: the loss without each, and whether it earns its place."""

from dataclasses import dataclass

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.folds import CrossFit
from cfgeo._core.crossfit.variances import Score
from cfgeo._core.families import Noise
from cfgeo._core.glm import MAX_LEVERAGE, inverse, linear_predictor, quadratic_form
from cfgeo._core.moments import response_moments
from cfgeo._core.threads import Pool
from cfgeo._core.types import Glm, Problem

# A term's gain must be beyond doubt, or both likely and worth having.
_CERTAIN_GAIN = 2.5  # standard errors
_LIKELY_GAIN = 1.0
_WORTHWHILE_LOSS = 0.985  # as a share of the loss without it

# A few huge counts can own the deviance and hide a strong term from it, but not from the likelihood.
_STRONG_VARIANCE = 0.1  # of the fitted term, on the link scale
_KNOWN_VARIANCE = 1 / 3  # its relative standard error

_CLEAR_OVERDISPERSION = 3.0  # standard errors
_LONGEST_RESIDUAL = 20.0  # under a curved link, a longer working residual means nothing


@dataclass(frozen=True)
class Validation:
    """Mean out-of-fold deviances."""

    loss: Array  # with the field's scales down to each level
    glm_loss: float
    glm_link: Array
    loss_without: Array  # each term
    gain: Array  # of each term, in standard errors


def validate(problem: Problem, glm: Glm, fitted: CrossFit, pool: Pool) -> Validation:
    """Score the field scale by scale, and the model without each term, beside the plain GLM.

    A part that is taken out counts by its mean and variance, which keeps the total right.
    """
    family = problem.family
    count = len(problem.y)
    field = fitted.terms[0]
    glm_link = np.empty(count)
    differences = np.empty((len(fitted.terms), count))

    def block(rows: slice) -> Array:
        part = problem.take(rows)

        def loss(centre: Array, variance: Array) -> Array:
            mean = response_moments(family.link, centre, np.sqrt(variance), rough=True)[0]
            return part.weights * family.deviance(part.y, mean)

        glm_link[rows] = _left_out(part, glm)
        plain = part.weights * family.deviance(part.y, family.link.inverse(glm_link[rows]))
        centre = fitted.link[rows]
        variance = fitted.variance[rows]
        whole = loss(centre, variance)
        for term, difference in zip(fitted.terms, differences, strict=True):
            if len(fitted.terms) == 1:
                difference[rows] = plain - whole
            else:
                value = term.held_out[:, rows].sum(axis=0) - term.mean.sum()
                difference[rows] = loss(centre - value, variance + term.sd @ term.sd) - whole
        sums = [whole.sum()]
        for level in range(len(field.sd) - 1, 0, -1):
            centre = centre - (field.held_out[level, rows] - field.mean[level])
            variance = variance + field.sd[level] ** 2
            sums.append(loss(centre, variance).sum())
        return np.array([plain.sum(), *sums[::-1]])

    losses = np.sum(pool.blocks(block, count), axis=0) / count
    saved = differences.mean(axis=1)
    gain = saved * np.sqrt(count) / np.maximum(differences.std(axis=1), 1e-300)
    return Validation(losses[1:], float(losses[0]), glm_link, losses[-1] + saved, gain)


def earns_its_place(term: int, validation: Validation, score: Score, own: slice, sd: Array) -> bool:
    """`own` are the term's variances in the score, and `sd` is that of each of its fitted parts."""
    gain = validation.gain[term]
    worthwhile = validation.loss[-1] < _WORTHWHILE_LOSS * validation.loss_without[term]
    if gain > _CERTAIN_GAIN or (gain > _LIKELY_GAIN and worthwhile):
        return True
    unit = np.eye(len(score.expected))
    grouping = np.column_stack([unit[:, own].sum(axis=1), np.delete(unit, own, axis=1)])
    relative_error = np.sqrt(inverse(grouping.T @ score.information @ grouping)[0, 0])
    return bool(sd @ sd > _STRONG_VARIANCE and relative_error < _KNOWN_VARIANCE)


def add_up(problem: Problem, fitted: CrossFit, noise: Noise) -> float:
    """The shift of the intercept that makes out-of-fold counts sum to the observed total, shrunk by its own doubt.

    Overdispersion takes weight from the large counts that make up a total, so a misfit there would otherwise stay.
    The shift is at most what the overdispersion can account for, which is nothing for pure Poisson data.
    """
    observed = problem.weights * problem.y
    predicted = problem.weights * response_moments(problem.family.link, fitted.link, np.sqrt(fitted.variance))[0]
    miss = np.log(observed.sum() / predicted.sum())
    doubt = ((observed / observed.sum() - predicted / predicted.sum()) ** 2).sum()
    limit = (noise.nugget + max(noise.dispersion - 1, 0) * observed.sum() / (observed**2).sum()) / 2
    return float(np.clip(miss**3 / (miss**2 + doubt), -limit, limit))


def plain_noise(problem: Problem, glm: Glm) -> tuple[Noise, Array]:
    """The noise and the coefficients' covariance without a field. Only clear overdispersion widens the second."""
    if glm.family.has_dispersion or glm.family.nugget is not None or problem.support == "binary":
        return Noise(glm.dispersion), glm.cov
    residual, weight = glm.family.working(problem.y, linear_predictor(problem, glm.beta))
    squares = problem.weights * weight * residual**2
    pearson = float(squares.sum() / max(len(squares) - len(glm.beta), 1))
    clear = pearson > 1 + _CLEAR_OVERDISPERSION * squares.std() / np.sqrt(len(squares))
    return Noise(max(pearson, 1.0)), glm.cov * (pearson if clear else 1.0)


def _left_out(problem: Problem, glm: Glm) -> Array:
    """The GLM's linear predictor as it would be without each row, to first order."""
    link = linear_predictor(problem, glm.beta)
    residual, weight = glm.family.working(problem.y, link)
    spread = quadratic_form(problem.design, glm.cov)
    leverage = np.clip(spread * weight * problem.weights / glm.dispersion, 0, MAX_LEVERAGE)
    if not glm.family.is_linear:
        residual = np.clip(residual, -_LONGEST_RESIDUAL, _LONGEST_RESIDUAL)
    return link - residual * leverage / (1 - leverage)
