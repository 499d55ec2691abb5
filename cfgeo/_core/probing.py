"""The error variances of many sums over rows, from a few products with the rows' error covariance C.

A product has sixteen columns, so it gives sixteen sums' variances exactly. Beyond that, sums that lie far apart share
a column, or *colour*, with random signs (probing: Bekas, Kokiopoulou and Saad 2007). Each then takes in its covariances
with the others of its colour. That *leak* is small, since the data screen distant errors from each other, and it is
measured: a sum's covariances with the other colours are of the same kind, and include its neighbours'.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cfgeo._core.arrays import Array, Floats, Ints

Times = Callable[[Floats, Array], Floats]
"""From sixteen columns of weights `g`, and a tolerance for each `g' C g`, to `C g`."""

COLUMNS = 16

_TOLERANCE = 0.01  # of a variance
_USUAL_LEAK = 0.06  # of a variance, as a root mean square over the sums: the error of 500 independent draws
_WORST_LEAK = 0.18  # ...and for any one sum: the worst that those draws give among some hundreds
_NEIGHBOURS = 48  # the nearest sums, whose colours a sum avoids


def own_covariances(
    times: Times, weights: sparse.csr_array, sd: Array, xy: Array, most: int, rng: np.random.Generator
) -> Array | None:
    """For each entry of the `(sums, rows)` matrix of `weights`: the covariance of its row's error with its sum's.

    The rows lie at `xy`, and their errors have about that `sd`. None if it would take more than `most` products.
    """
    spread = np.sqrt(weights.power(2) @ sd**2)  # were the errors independent
    live = np.flatnonzero(spread)
    if not len(live):
        return np.zeros(weights.nnz)
    scaled = weights[live]
    scaled.data /= np.repeat(spread[live], np.diff(scaled.indptr))
    centres = abs(scaled) @ xy / abs(scaled).sum(axis=1)[:, None]
    enough = -(-len(live) // COLUMNS)  # for a column each
    products = 1
    while products <= most:
        colour = _colours(centres, products * COLUMNS)
        covariances, leak = _probe(times, scaled, colour, rng.choice([-1.0, 1.0], len(live)))
        excess = max(np.mean(leak**2) / _USUAL_LEAK**2, np.max(leak**2) / _WORST_LEAK**2)
        if excess <= 1 or (products == enough and excess < np.inf):
            out = np.zeros(weights.nnz)
            entry_spread = np.repeat(spread, np.diff(weights.indptr))
            out[entry_spread > 0] = covariances * entry_spread[entry_spread > 0]
            return out
        if products == enough:  # rounding has swamped a variance
            break
        most -= products
        products = int(min(np.ceil(products * excess), enough))  # a leak's square falls with the sums in a colour
    return None


def _colours(centres: Array, count: int) -> Ints:
    """In turn, each sum takes the least used colour that none of its neighbours has, or else the most distant."""
    from scipy.spatial import KDTree

    if len(centres) <= count:
        return np.arange(len(centres))
    neighbours = min(_NEIGHBOURS, len(centres))
    nearness = np.arange(1.0, neighbours + 1) * len(centres)  # any of these outweighs the use of a colour
    colour = np.full(len(centres), count)  # a spare one, for the sums that have none yet
    used = np.zeros(count)
    for index, near in enumerate(KDTree(centres).query(centres, neighbours)[1]):
        taken = np.zeros(count + 1)
        np.maximum.at(taken, colour[near[::-1]], nearness)
        colour[index] = np.argmin(taken[:count] + used)
        used[colour[index]] += 1
    return colour


def _probe(times: Times, weights: sparse.csr_array, colour: Ints, sign: Array) -> tuple[Array, Array]:
    """Each entry's covariance with its sum, and each sum's likely leak as a share of its variance."""
    owner = np.repeat(np.arange(len(colour)), np.diff(weights.indptr))
    product, column = np.divmod(colour[owner], COLUMNS)
    signed = sign[owner] * weights.data
    covariances = np.empty(weights.nnz)
    members = np.bincount(colour, minlength=(product.max() + 1) * COLUMNS).reshape(-1, COLUMNS)
    squares = np.zeros(len(colour))
    for index, counts in enumerate(members):
        own = product == index
        places = (weights.indices[own], column[own])
        probes = sparse.coo_array((signed[own], places), (weights.shape[1], COLUMNS), np.float32).toarray()
        image = times(probes, _TOLERANCE * np.maximum(counts, 1))
        covariances[own] = sign[owner[own]] * image[places]
        squares += np.square(weights @ image).sum(axis=1)
    variance = np.bincount(owner, weights.data * covariances)
    others = np.maximum(squares - variance**2, 0) / (members.size - 1)
    return covariances, np.divide(np.sqrt(others), variance, out=np.full(len(colour), np.inf), where=variance > 0)
