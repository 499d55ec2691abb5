"""The design matrix in a basis that single precision can bear."""

from functools import cached_property

import numpy as np
from scipy import linalg

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.curves import Curves
from cfgeo._core.glm import column_means, cross_product, inverse
from cfgeo._core.threads import Pool

_RIDGE = 0.01  # on the mean squares of penalised columns, which need not have full rank; a curve's add up to 1
_MAX_CONDITION = 100.0  # of the weighted products: it costs two of the seven digits


class Covariates:
    """`columns = (design @ basis).T`, in float32.

    Beside a field, the data say far less about a smooth column (the intercept, a trend) than about a rough one, and
    rounding would swamp it were the two mixed. So the basis is kept orthogonal under the solver's own weighting.
    """

    def __init__(self, design: Array, curves: Curves, pool: Pool) -> None:
        self.curves = curves
        self.design = design
        self.pool = pool
        self.moments = cross_product(design, pool=pool) / len(design)
        self.fixed_count = design.shape[1] - len(curves.columns)
        self.moments[curves.columns, curves.columns] += _RIDGE
        scale = np.sqrt(np.diag(self.moments))
        root = np.linalg.cholesky(self.moments / scale / scale[:, None] + 1e-13 * np.eye(len(scale)))
        self._set(np.linalg.inv(root.T) / scale[:, None])

    def __len__(self) -> int:
        return self.design.shape[1]

    @cached_property
    def constant(self) -> Array:
        """The coefficients that make the linear predictor 1 at every row, or zeros if there are none."""
        mean = column_means(self.design, np.broadcast_to(1.0, len(self.design)), self.pool)
        fixed = np.delete(np.arange(len(self)), self.curves.columns)
        beta = np.zeros(len(self))
        beta[fixed] = inverse(self.moments[np.ix_(fixed, fixed)]) @ mean[fixed]
        return beta if beta @ mean > 1 - 1e-8 else np.zeros(len(beta))

    def rebalance(self, gram: Array) -> bool:
        """Change the basis if the columns' weighted products, `gram`, are far from diagonal. Says whether it did."""
        if len(self) < 2:
            return False
        scale = 1 / np.sqrt(np.abs(np.diag(gram)) + 1e-300)
        values, vectors = linalg.eigh(gram * scale * scale[:, None])
        if values[0] * _MAX_CONDITION > values[-1]:
            return False
        self._set(self.basis @ (vectors * scale[:, None] / np.sqrt(np.maximum(values, 1e-6))))
        return True

    def _set(self, basis: Array) -> None:
        self.basis = basis
        self.columns = np.empty(self.design.shape[::-1], np.float32)

        def block(rows: slice) -> None:
            self.columns[:, rows] = np.einsum("jk,jn->kn", basis, np.ascontiguousarray(self.design[rows].T))

        self.pool.blocks(block, len(self.design))
