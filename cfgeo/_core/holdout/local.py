"""One scale: a local mean at each knot, blended into a surface (Eqs. 1 and 2 of the paper)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.holdout import kernels
from cfgeo._core.threads import SERIAL, Pool

_MIN_ROWS = 5  # near a knot: fewer give no usable local variance
_FLOOR = 0.5  # on a local variance, as a share of what noise alone gives; a lower one costs accuracy on strong fields
_FADE = 1.0  # the sum of kernel values at which a scale has half its strength; among data it is about 8


@dataclass(frozen=True)
class Scale:
    """The local models of one bandwidth, in strip order."""

    bandwidth: float
    gaussian: bool
    knots: kernels.Strips
    models: Array  # rows: the local mean, s0 and s0 / sigma2

    @classmethod
    def build(cls, bandwidth: float, gaussian: bool, xy: Array, models: Array) -> Self:
        knots, order = kernels.into_strips(xy, kernels.reach_of(bandwidth, gaussian))
        return cls(float(bandwidth), gaussian, knots, models.take(order, axis=1))

    def at(self, xy: Array, pool: Pool = SERIAL) -> tuple[Array, Array, Array]:
        """The surface, the factor by which it has faded for want of knots, and its model-based precision."""
        xy, sums = np.require(xy, np.float64, ["C", "W"]), np.empty((len(xy), 3))
        pool.blocks(
            lambda rows: kernels.blend(self.knots, self.models, xy[rows], self.bandwidth, self.gaussian, sums[rows]),
            len(xy),
            4096,
        )
        cover, precision, total = sums.T
        fade = cover**2 / (cover**2 + _FADE**2)
        return fade * total / np.maximum(precision, 1e-300), fade, precision

    def lowered(self, by: float) -> "Scale":
        """The same scale with `by` taken off every local mean."""
        return Scale(self.bandwidth, self.gaussian, self.knots, self.models - np.array([[by], [0.0], [0.0]]))


@dataclass(frozen=True)
class LocalMeans:
    """Fits a shrunken local mean of the working residual around each knot."""

    gaussian: bool
    limit: float  # on the size of a local mean: under a curved link one Newton step overshoots a strong field
    pool: Pool

    def fit(
        self, xy: Array, totals: Array, knots: Array, bandwidth: float, dispersion: float, tau2: float
    ) -> tuple[Scale, float]:
        """Return the scale, and the mean squared raw mean that is the next scale's `tau2`.

        `totals` holds, for each training site, the number of rows and their sums of `w`, `w r` and `w r**2`.
        """
        sites, order = kernels.into_strips(xy, kernels.reach_of(bandwidth, self.gaussian))
        totals = totals.take(order, axis=1)
        sums = np.empty((len(knots), 5))
        self.pool.blocks(
            lambda part: kernels.gather(sites, totals, knots[part], bandwidth, self.gaussian, sums[part]),
            len(knots),
            max(len(knots) // 32, 8),
        )
        usable = (sums[:, 0] > _MIN_ROWS) & (sums[:, 2] > 1e-100)
        rows, mass, s0, s1, s2 = sums[usable].T
        raw = s1 / s0
        # Without the floor, a knot among nothing but zeros would be certain, and drag the field down for ever.
        sigma2 = np.maximum((s2 - s1 * raw) / (rows - 1), _FLOOR * dispersion * mass / rows)
        mean = np.clip(s1 / (s0 + sigma2 / tau2), -self.limit, self.limit)
        scale = Scale.build(bandwidth, self.gaussian, knots[usable], np.array([mean, s0, s0 / sigma2]))
        return scale, max(float(np.mean(raw**2)), 1e-100) if len(raw) else tau2
