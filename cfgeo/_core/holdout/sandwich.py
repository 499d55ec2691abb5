"""The spatial-block sandwich covariance of the coefficients, with its leave-one-out cap (Appendix A1.2)."""

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._core.glm import inverse
from cfgeo._core.holdout import kernels
from cfgeo._core.sites import Sites, without_strays
from cfgeo._core.threads import Pool

Labels = NDArray[np.int64]

_MAX_BINS = 20  # along each side of a block
_MAX_LEVERAGE = 0.95  # at 1, a leave-one-out residual is infinite


def coefficient_covariance(
    design: Array, residual: Array, weight: Array, field_sd: Array, sites: Sites, bandwidths: Array, pool: Pool
) -> Array:
    """Eq. A2, each variance held between the noise-only and the leave-one-out value. `field_sd` is per site."""
    weighted = design * weight[:, None]
    bread = inverse(weighted.T @ design)
    reach = float(np.median(bandwidths))
    block = spatial_blocks(sites.xy, reach)
    leverage = ((weighted @ bread) * design).sum(axis=1) + field_leverage(sites, bandwidths, pool)[sites.of_row]
    noise, loo = (
        bread @ _block_meat(weighted * scores[:, None], block[sites.of_row]) @ bread
        for scores in (residual, residual / (1 - np.minimum(leverage, _MAX_LEVERAGE)))
    )
    loadings = _totals(weighted, sites.of_row) * field_sd[:, None]
    members = [np.flatnonzero(block == label) for label in range(block.max() + 1)]
    meats = pool.map(lambda inside: correlated_meat(sites.xy[inside], loadings[inside], reach), members)
    full = noise + bread @ sum(meats) @ bread
    variance = np.maximum(np.diag(noise), np.minimum(np.diag(full), np.diag(loo)))
    rescale = np.sqrt(variance / np.diag(full))
    return full * rescale * rescale[:, None]


def spatial_blocks(xy: Array, reach: float) -> Labels:
    """Cut each axis at its quantiles into between 2 and 8 parts about `reach` wide."""
    counts = np.clip(np.round(np.ptp(without_strays(xy), axis=0) / reach), 2, 8).astype(int)
    east, north = (
        np.searchsorted(np.quantile(xy[:, k], np.arange(1, counts[k]) / counts[k]), xy[:, k]) for k in (0, 1)
    )
    return np.unique(east * counts[1] + north, return_inverse=True)[1]


def correlated_meat(xy: Array, loadings: Array, reach: float) -> Array:
    """`sum_ij exp(-d_ij / reach) u_i u_j'` over the sites of one block, in bins so that it is not quadratic."""
    size = max(reach / 4, np.ptp(without_strays(xy), axis=0).max() / _MAX_BINS)
    while len((bins := _bins(xy, size))[1]) > 2 * _MAX_BINS**2:  # many scattered strays
        size *= 2
    label, count, centre = bins
    spread = np.bincount(label, ((xy - centre[label]) ** 2).sum(axis=1)) / np.maximum(count - 1, 1)
    squared = (centre[:, None, 0] - centre[:, 0]) ** 2 + (centre[:, None, 1] - centre[:, 1]) ** 2
    np.fill_diagonal(squared, 1.6 * spread)  # the squared mean distance between two sites of one bin
    correlation = np.exp(-np.sqrt(squared) / reach)
    binned = _totals(loadings, label)
    with_itself = (loadings.T * (1 - np.diag(correlation))[label]) @ loadings
    return binned.T @ correlation @ binned + with_itself


def field_leverage(sites: Sites, bandwidths: Array, pool: Pool) -> Array:
    """`1 - prod_r (1 - 1 / sum_j exp(-d_ij / h_r))` at each site, with the rows j in bins of half a bandwidth."""
    rows = np.bincount(sites.of_row).astype(float)

    def own_share(bandwidth: float) -> Array:
        label, _, centre = _bins(sites.xy, bandwidth / 2)
        points, order = kernels.into_strips(centre, 7 * bandwidth)
        counts = np.bincount(label, rows)[order]
        total = np.empty(len(centre))
        pool.blocks(lambda p: kernels.crowding(points, counts, centre[p], bandwidth, total[p]), len(centre), 4096)
        return 1 / total[label]

    kept = np.ones(len(rows))
    for bandwidth in bandwidths:
        kept *= 1 - own_share(bandwidth)
    return 1 - kept


def _block_meat(scores: Array, block: Labels) -> Array:
    sums = _totals(scores, block)
    return len(sums) / max(len(sums) - 1, 1) * sums.T @ sums


def _bins(xy: Array, size: float) -> tuple[Labels, Labels, Array]:
    """Each point's square bin, and the count and centroid of each occupied bin."""
    cell = ((xy - xy.min(axis=0)) / size).astype(np.int64)
    _, label, count = np.unique((cell[:, 0] << 32) + cell[:, 1], return_inverse=True, return_counts=True)
    return label, count, _totals(xy, label) / count[:, None]


def _totals(values: Array, label: Labels) -> Array:
    totals = np.empty((label.max() + 1, values.shape[1]))
    for k in range(values.shape[1]):
        totals[:, k] = np.bincount(label, values[:, k])
    return totals
