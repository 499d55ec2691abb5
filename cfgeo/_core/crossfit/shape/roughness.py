"""From regional scores to a smooth map of the log variance, and the evidence that it is not flat.

The log variance has a Gaussian process prior with a free mean. One step of Fisher scoring makes it a kriging problem
with the response `current + score / information` and the weight `information`. The prior's range and variance are those
with the highest marginal likelihood. The evidence is the score test of that variance (Lin 1997, Biometrika 84).
"""

from dataclasses import dataclass, replace

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.lattice.regions import LOG_VARIANCE_LIMITS, Regions
from cfgeo._core.crossfit.shape.energies import RegionalScore

_RANGES = (0.15, 0.3, 0.6)  # of the prior, as shares of the grid's longer side
_TESTED_RANGE = 0.25
_PRIOR_VARIANCES = np.geomspace(0.01, 9.0, 25)
_LONGEST_STEP = 2.0  # of a log variance: the score is linear only nearby
_LEAST_INFORMATION = 1e-6  # a node with less has no data
_LEAST_NODES = 3  # with data, to tell a pattern from a mean


@dataclass(frozen=True)
class _Kriging:
    log_likelihood: float
    mean: Array
    variance: Array
    unexplained: Array  # that variance, as a share of the prior's


def evidence(regions: Regions, local: RegionalScore) -> float:
    """About standard normal, if the variance is the same everywhere."""
    seen = local.information > _LEAST_INFORMATION
    if seen.sum() < _LEAST_NODES:
        return 0.0
    root = np.sqrt(local.information[seen])
    form = _without_mean(root * _correlation(regions, _TESTED_RANGE)[np.ix_(seen, seen)] * root[:, None], root)
    standard = local.scores[seen] / root[:, None]
    statistic = (standard * (form @ standard)).sum(axis=0)
    # Heavy tails widen every node's score, with no pattern. The form's diagonal shows by how much.
    alone = np.diag(form) @ standard**2
    inflation = max(alone[0] / alone[1:].mean(), 1.0)
    ratio = max(statistic[0], 0.0) / statistic[1:].mean() / inflation
    df = np.trace(form) ** 2 / np.square(form).sum()  # of the chi-square with the same two moments (Satterthwaite)
    spread = 2 / (9 * df)  # of that ratio's cube root, which is close to normal (Wilson and Hilferty)
    return float((np.cbrt(ratio) - 1 + spread) / np.sqrt(spread))


def revised(regions: Regions, local: RegionalScore) -> Regions:
    """After one step."""
    current = regions.log_variance.ravel()
    best = max((_krige(regions, local, share) for share in _RANGES), key=lambda fit: fit.log_likelihood)
    mean = _normalised(best.mean, local.rows)
    # A gap needs the mean of the variance, not of its log; but doubt alone makes no region rougher than average.
    # Near data the mode predicts better, and its intervals are wide enough.
    doubt = best.unexplained * best.variance / 2
    target = _normalised(np.minimum(mean + doubt, np.maximum(mean, 0)), local.rows)
    return with_log_variance(regions, current + np.clip(target - current, -_LONGEST_STEP, _LONGEST_STEP), local.rows)


def with_log_variance(regions: Regions, log_variance: Array, rows: Array) -> Regions:
    """Shifted so that the variance averages 1 over the `rows` of each node."""
    values = np.clip(_normalised(log_variance.ravel(), rows), *LOG_VARIANCE_LIMITS)
    return replace(regions, log_variance=values.reshape(regions.log_variance.shape))


def _krige(regions: Regions, local: RegionalScore, range_share: float) -> _Kriging:
    seen = local.information > _LEAST_INFORMATION
    root = np.sqrt(local.information[seen])
    response = root * regions.log_variance.ravel()[seen] + local.score[seen] / root
    cross = _correlation(regions, range_share)[:, seen] * root
    values, vectors = np.linalg.eigh(_without_mean(root[:, None] * cross[seen], root))
    vectors -= np.outer(root, root @ vectors) / (root @ root)  # which takes the mean out of the response too
    rotated = response @ vectors
    spread = 1 + _PRIOR_VARIANCES[:, None] * np.maximum(values, 0)
    log_likelihood = -(np.log(spread) + rotated**2 / spread).sum(axis=1) / 2
    best = log_likelihood.argmax()
    prior = _PRIOR_VARIANCES[best]
    # Everything is relative to the information-weighted mean over the nodes.
    share = root / (root @ root)
    with_mean = cross @ share
    own = 1 - 2 * with_mean + (root * share) @ with_mean[seen]
    gain = prior * (cross - (root * share) @ cross[seen]) @ vectors
    variance = np.maximum(prior * own - (gain**2 / spread[best]).sum(axis=1), 0)
    mean = gain @ (rotated / spread[best])
    return _Kriging(float(log_likelihood[best]), mean, variance, np.minimum(variance / prior, 1))


def _correlation(regions: Regions, range_share: float) -> Array:
    """Between all the nodes: Matérn, of smoothness 3/2."""
    shape = regions.log_variance.shape
    east, north = (np.abs(np.arange(count) - np.arange(count)[:, None]) for count in shape)
    lag = np.sqrt(3) * np.hypot(east[0, :, None], north[0]) / (range_share * max(shape))
    by_offset = (1 + lag) * np.exp(-lag)
    return by_offset[:, north][east].transpose(0, 2, 1, 3).reshape(lag.size, lag.size)


def _without_mean(matrix: Array, root: Array) -> Array:
    """Project the direction `root` out of both sides of a symmetric matrix."""
    unit = root / np.linalg.norm(root)
    matrix = matrix - np.outer(unit, unit @ matrix)
    return matrix - np.outer(matrix @ unit, unit)


def _normalised(log_variance: Array, rows: Array) -> Array:
    top = log_variance[rows > 0].max()
    return log_variance - top - np.log(np.average(np.exp(np.minimum(log_variance - top, 0)), weights=rows))
