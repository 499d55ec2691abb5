"""Joint draws of the error of the linear predictor."""

from collections.abc import Iterator

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.threads import Pool
from cfgeo._core.types import Estimate, Inputs, Problem

_BATCHES = 16
_DRAWS = 32  # in a batch, which share their waves
_WAVES = 128  # enough for their sum to be normal


def link_draws(
    estimate: Estimate,
    problem: Problem,
    xy: Array,
    design: Array,
    inputs: Inputs,
    seed: int,
    batches: int | None,
    pool: Pool,
) -> Iterator[Array]:
    """Coefficient errors plus field errors with Appendix 1's correlation, `exp(-d / median bandwidth)`.

    The field is a sum of random waves, new in each batch, whose frequencies follow that correlation's spectrum.
    """
    rng = np.random.default_rng(seed)
    scales = estimate.scales
    reach = np.median(scales.bandwidth[scales.accepted]) if scales.accepted.any() else np.inf
    sd = np.empty(len(xy))
    centred = xy - problem.xy[0]
    pool.blocks(lambda rows: np.sqrt(estimate.field.evaluate(xy[rows], ())[1], out=sd[rows]), len(xy), 4096)
    se = np.sqrt(np.diag(estimate.cov))
    values, vectors = np.linalg.eigh(estimate.cov / se / se[:, None])
    root = se[:, None] * vectors * np.sqrt(np.maximum(values, 0))

    def batch() -> Array:
        frequencies = rng.normal(size=(2, _WAVES)) / np.abs(rng.normal(size=_WAVES)) / reach
        amplitudes = (rng.normal(size=(2, _WAVES, _DRAWS)) / np.sqrt(_WAVES)).astype(np.float32)
        betas = root @ rng.normal(size=(len(root), _DRAWS))
        draws = np.empty((len(xy), _DRAWS))

        def block(rows: slice) -> None:
            phase = (centred[rows] @ frequencies).astype(np.float32)
            field = np.cos(phase) @ amplitudes[0] + np.sin(phase) @ amplitudes[1]
            draws[rows] = sd[rows, None] * field + design[rows] @ betas

        pool.blocks(block, len(xy), 2048)
        return draws

    return (batch() for _ in range(batches or _BATCHES))
