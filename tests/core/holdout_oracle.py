"""The holdout method's sums, written densely in plain numpy."""

import numpy as np
from scipy.spatial.distance import cdist


def kernel(a, b, bandwidth, gaussian):
    exponent = (cdist(a, b) / bandwidth) ** (2 if gaussian else 1)
    t = np.clip((3 - exponent) / 0.8, 0, 1)
    return np.exp(-exponent) * t**2 * (3 - 2 * t)


def scale(xy, residual, weight, knots, targets, bandwidth, gaussian, dispersion, tau2):
    """The surface and its precision at the targets, and the next tau2."""
    k = kernel(knots, xy, bandwidth, gaussian)
    usable = (k > 0).sum(axis=1) > 5
    k, knots = k[usable], knots[usable]
    rows, local = (k > 0).sum(axis=1), k**2 * weight
    s0 = local.sum(axis=1)
    raw = local @ residual / s0
    sigma2 = (local * (residual - raw[:, None]) ** 2).sum(axis=1) / (rows - 1)
    sigma2 = np.maximum(sigma2, 0.5 * dispersion * (k**2).sum(axis=1) / rows)
    mean = local @ residual / (s0 + sigma2 / tau2)
    k = kernel(targets, knots, bandwidth, gaussian)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = k**2 / (sigma2 * (1 / s0 + 1 / k))
        blended = np.nan_to_num(share @ mean / share.sum(axis=1))
    cover = k.sum(axis=1) ** 2
    return blended * cover / (cover + 1), share.sum(axis=1), np.mean(raw**2)


def covariances(xy, design, residual, weight, field_sd, block, bandwidths):
    """Appendix A1.2 as written: the noise-only, full and leave-one-out covariances."""
    weighted, distance = design * weight[:, None], cdist(xy, xy)
    bread = np.linalg.inv(weighted.T @ design)
    member = (block == np.unique(block)[:, None]).astype(float)

    def sandwich(values):
        scores = member @ (weighted * values[:, None])
        return len(member) / (len(member) - 1) * bread @ scores.T @ scores @ bread

    loadings = weighted * field_sd[:, None]
    process = loadings.T @ (np.exp(-distance / np.median(bandwidths)) * (member.T @ member)) @ loadings
    leverage = np.diag(weighted @ bread @ design.T) + 1
    leverage = leverage - np.prod([1 - 1 / np.exp(-distance / h).sum(axis=1) for h in bandwidths], axis=0)
    return sandwich(residual), sandwich(residual) + bread @ process @ bread, sandwich(residual / (1 - leverage))
