"""The distribution of sums over rows, from the covariance of their errors and without simulation.

To first order a sum's error is `L = g' e`, where `e` holds the errors of the rows' linear predictors. Its variance
comes from `_core.probing`, and so does each row's regression on it. Those give the mean of the sum for any value of L,
a curve that carries the skewness (Curran 1994). It is the sum itself under the identity link, or for a single row.
Otherwise it lacks a little of the variance, and is stretched to `g' C g` with `g = weight * pred_sd / link_sd`: the
variance if the rows' means were as correlated as their links.
"""

import numpy as np
from scipy import sparse, special

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.families import Link
from cfgeo._core.moments import MAX_SD, response_moments
from cfgeo._core.probing import own_covariances
from cfgeo._core.threads import Pool
from cfgeo._predict.factors import Factor, Product

_NODES = np.linspace(-3.0, 3.0, 5)  # values of L, in SDs; on the link scale the curve is all but straight
_FINE = np.linspace(-8.0, 8.0, 33)  # a lognormal's variance lies far out in its tail
_BLOCK = 1024  # sums whose quantiles are worked out together
_TINY = 1e-300  # keeps 0 / 0 at 0

# The share of the variance that the curve may lack. A sum's SD is then too large by about a fifth of that share.
_USUAL_GAP = 0.2  # on average over the sums
_WORST_GAP = 0.4


def sum_quantiles(product: Product, sums: sparse.csr_array, count: int, solves: int, seed: int) -> Array | None:
    """`count` evenly spaced quantiles of each weighted sum of the rows' true means.

    None where only draws will do: if the sums' errors are too entangled for that many `solves`, or too far from linear.
    """
    factor, *others = product.factors
    fitted = factor.fitted
    sd = factor.columns["link_sd"]
    is_linear = fitted.fit.mean_link.name == "identity"
    is_plain = not others and fitted.zones is None and fitted.fit.options.method == "crossfit"
    if not is_plain or not (is_linear or sd.max() <= MAX_SD):
        return None
    slope = factor.columns["pred_sd"] / np.maximum(sd, _TINY)
    weights = sparse.csr_array((sums.data * slope[sums.indices], sums.indices, sums.indptr), sums.shape)
    covariances = _covariances(factor, weights, solves, seed)
    if covariances is None:
        return None
    centre = sums @ product.pred
    owner = np.repeat(np.arange(len(centre)), np.diff(sums.indptr))
    spread = np.sqrt(np.bincount(owner, weights.data * covariances, len(centre)))
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    if is_linear:
        return centre[:, None] + spread[:, None] * normal
    total = np.maximum(sums.sum(axis=1), _TINY)[:, None]
    means = _conditional_means(factor, sums, owner, covariances / np.maximum(spread, _TINY)[owner])
    quantiles = _stretched(fitted.fit.mean_link, means / total, spread / np.maximum(centre, _TINY), normal)
    if quantiles is None:
        return None
    quantiles *= (centre / quantiles.mean(axis=1))[:, None]
    return np.minimum(quantiles, total) if fitted.family.is_proportion else quantiles


def _covariances(factor: Factor, weights: sparse.csr_array, solves: int, seed: int) -> Array | None:
    from cfgeo._core.crossfit.covariance import ErrorCovariance  # like any method's code, loaded only if it is used

    fit = factor.fitted.fit
    rng = np.random.default_rng(seed)
    with Pool(fit.options.threads) as pool:
        covariance = ErrorCovariance(fit.estimate, factor.fitted.problem, factor.xy, factor.design, factor.inputs, pool)
        return own_covariances(covariance.times, weights, factor.columns["link_sd"], factor.xy, solves, rng)


def _stretched(link: Link, means: Array, cv: Array, normal: Array) -> Array | None:
    """Each curve of `means` at the `normal` quantiles, stretched to that `cv`. None if that takes them too far."""
    curves = link.forward(np.maximum(means, _TINY))
    fine = _along(link, curves, np.broadcast_to(_FINE, (len(cv), len(_FINE))))
    density = special.softmax(-(_FINE**2) / 2)
    relative = fine / np.einsum("ij,j->i", fine, density)[:, None]
    own = np.log1p(np.einsum("ij,j->i", (relative - 1) ** 2, density))  # a lognormal's variance on the log scale
    explained = np.divide(own, np.log1p(cv**2), out=np.ones(len(cv)), where=cv**2 > 0)
    gap = np.abs(1 - explained)
    if not (gap.max() < _WORST_GAP and gap.sum() <= _USUAL_GAP * np.count_nonzero(cv)):
        return None
    out = np.empty((len(cv), len(normal)))
    for start in range(0, len(cv), _BLOCK):
        part = slice(start, start + _BLOCK)
        out[part] = _along(link, curves[part], normal / np.sqrt(explained[part, None]))
    return out


def _conditional_means(factor: Factor, sums: sparse.csr_array, owner: Ints, regression: Array) -> Array:
    """`(sums, nodes)`: the mean of each sum, given that its L is at a node."""
    centre, sd = (factor.columns[name][sums.indices] for name in ("link", "link_sd"))
    left = np.sqrt(np.maximum(sd**2 - regression**2, 0))
    link = factor.fitted.fit.mean_link
    means = (response_moments(link, centre + node * regression, left, rough=True)[0] for node in _NODES)
    return np.column_stack([np.bincount(owner, sums.data * mean, sums.shape[0]) for mean in means])


def _along(link: Link, curves: Array, at: Array) -> Array:
    """Each of the `curves`, given on the link scale at the nodes, at its row of places. Straight beyond the ends."""
    position = (at - _NODES[0]) / (_NODES[1] - _NODES[0])
    before = np.clip(position, 0, len(_NODES) - 2).astype(np.intp)
    start, rise = (np.take_along_axis(values, before, axis=1) for values in (curves, np.diff(curves)))
    return link.inverse(start + (position - before) * rise)
