"""Draws of sums over rows, from joint draws of the error of the linear predictor."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cfgeo._core.arrays import Array
from cfgeo._core.threads import Pool
from cfgeo._fit.fitted import Fitted
from cfgeo._predict.factors import Product
from cfgeo._progress import Advance

_BLOCK = 8_192  # rows that one thread adds up at a time; fixed, so that sums do not depend on the threads
_TINY = 1e-300  # keeps 0 / 0 at 0

_Block = tuple[slice, Any, sparse.csr_array]


@dataclass(frozen=True)
class ZoneRows:
    """The rows that have a prediction and lie in some zone."""

    product: Product
    trials: Array | None
    exposure: Array | None  # the trials, or what a log offset stands for
    shares: sparse.csr_array  # (zones, rows)


def draw_sums(fitted: Fitted, rows: ZoneRows, sums: sparse.csr_array, draws: int, seed: int, advance: Advance) -> Array:
    """Draws of each weighted sum of the rows' true means, `(sums, draws)`, centred on the sum of their `pred`."""
    family = fitted.family
    product = rows.product
    centre = sums @ product.pred
    by_row = sums.tocsc()
    blocks = [_block(by_row, slice(start, start + _BLOCK)) for start in range(0, sums.shape[1], _BLOCK)]
    samples = np.zeros((len(centre), draws))
    done = 0
    source = product.errors(seed, draws)
    with closing(source), Pool(fitted.fit.options.threads) as pool:
        for errors in source:
            width = min(2 * errors[0].shape[1], draws - done)

            def add_up(block: _Block, errors: tuple[Array, ...] = errors, width: int = width) -> Array:
                part, _, weights = block
                return weights @ product.mean([_both_signs(error[part])[:, :width] for error in errors], part)

            for (_, touched, _), values in zip(blocks, pool.map(add_up, blocks), strict=True):
                samples[touched, done : done + width] += values
            done += width
            advance(width)
            if done == draws:
                break
    samples = samples[:, :done]
    mean = samples.mean(axis=1)
    if family.is_linear:
        return samples + (centre - mean)[:, None]
    samples *= (centre / np.maximum(mean, _TINY))[:, None]
    return np.minimum(samples, sums.sum(axis=1)[:, None]) if family.is_proportion else samples


def _both_signs(errors: Array) -> Array:
    return np.stack([errors, -errors], axis=2).reshape(len(errors), -1)


def _block(sums: sparse.csc_array, part: slice) -> _Block:
    """Some rows, the sums that they enter, and their weights in those sums."""
    weights = sums[:, part]
    touched = np.unique(weights.indices)
    return part, touched, weights.tocsr()[touched]
