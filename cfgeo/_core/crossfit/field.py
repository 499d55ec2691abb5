"""The fitted field: knots on a ladder of lattices, and its value anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.crossfit import lanes
from cfgeo._core.crossfit.kernels import BITS, ROW, Floats, Ints, knot_weights, normalised_square
from cfgeo._core.crossfit.ladder import Ladder
from cfgeo._core.families import Array
from cfgeo._core.glm import quadratic_form
from cfgeo._core.jit import kernel
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State


@dataclass(frozen=True)
class LatticeField:
    """A sum of scales. Only knots within reach of data are kept; any other has the value 0 and its prior variance."""

    ladder: Ladder
    variance: Array  # of each level, a priori
    error_share: Array  # the same, handed to the levels that carry `unexplained`
    centre: Array  # each level's mean over the training rows, which has been moved to the intercept
    unresolved: float  # the variance of scales too fine to fit
    first: Ints  # of each level in the arrays below, and their length
    keys: Ints
    values: Floats
    unexplained: Floats
    design_mean: Array
    local_cov: Array  # of the coefficients, were the field known

    @property
    def total_variance(self) -> float:
        return float(self.variance.sum()) + self.unresolved

    def evaluate(self, xy: Array, breaks: Sequence[float]) -> tuple[Array, Array]:
        ladder = self.ladder
        components, variance = np.zeros((len(breaks) + 1, len(xy))), np.zeros(len(xy))
        flat, patch = (xy - ladder.origin).ravel(), np.empty((2, 16), np.float32)
        # The centring fades out with the coarsest knots, so that the field is 0 far from the data.
        coarsest, outside = self.keys[: self.first[1]], np.zeros(len(xy))
        known = np.zeros(len(coarsest), np.float32)
        _add_level(flat, 1 / ladder.spacing[0], ladder.sharp, coarsest, known, known, patch, 1.0, variance, outside)
        inside = np.where(outside < 1 - 1e-6, 1 - outside, 0.0)
        for level, bandwidth in enumerate(ladder.bandwidth):
            knots = slice(*self.first[level : level + 2])
            arrays = (self.keys[knots], self.values[knots], self.unexplained[knots], patch)
            out = components[sum(bandwidth < edge for edge in breaks)]
            _add_level(flat, 1 / ladder.spacing[level], ladder.sharp, *arrays, self.error_share[level], out, variance)
            out -= self.centre[level] * inside
        return components, variance + self.unresolved

    def link_variance(self, variance: Array, design: Array, cov: Array) -> Array:
        """Near data, the field makes up for an error in a smooth covariate's coefficient; far away it cannot."""
        far = np.minimum(variance / self.total_variance, 1) ** 2
        near = quadratic_form(design - self.design_mean, self.local_cov)
        return variance + far * quadratic_form(design, cov) + (1 - far) * near

    def to_state(self) -> State:
        own = {name: value for name, value in vars(self).items() if name != "ladder"}
        return own | {"origin": self.ladder.origin, "spacing": self.ladder.spacing, "sharp": self.ladder.sharp}

    @classmethod
    def from_state(cls, state: State) -> Self:
        spacing, mean = array_in(state, "spacing", (None,), positive=True), array_in(state, "design_mean", (None,))
        first, keys = array_in(state, "first", (len(spacing) + 1,)), array_in(state, "keys", (None,))
        if len(spacing) < 2 or (np.diff(spacing) >= 0).any():
            raise ValueError("the scales do not run from coarse to fine")
        if first[0] != 0 or first[-1] != len(keys) or (np.diff(first) < 0).any():
            raise ValueError("the scales' knots do not add up")
        return cls(
            ladder=Ladder(array_in(state, "origin", (2,)), spacing, bool(state["sharp"])),
            variance=array_in(state, "variance", spacing.shape, positive=True),
            error_share=array_in(state, "error_share", spacing.shape),
            centre=array_in(state, "centre", spacing.shape),
            unresolved=number_in(state, "unresolved"),
            first=first.astype(np.int64),
            keys=keys.astype(np.int64),
            values=array_in(state, "values", keys.shape).astype(np.float32),
            unexplained=array_in(state, "unexplained", keys.shape).astype(np.float32),
            design_mean=mean,
            local_cov=array_in(state, "local_cov", (len(mean), len(mean))),
        )


@kernel
def _add_level(
    xy: Array,
    density: float,
    sharp: bool,
    keys: Ints,
    values: Floats,
    unexplained: Floats,
    patch: Floats,
    prior: float,
    out: Array,
    variance: Array,
) -> None:
    """Add one level to `out`, and take `variance` one step down the ladder."""
    last, count = np.int64(-1), np.uint64(len(keys))
    for i in range(len(out)):
        east, north = xy[2 * i] * density, xy[2 * i + 1] * density
        if not (0 <= east < ROW - 4 and 0 <= north < ROW - 4):
            east = north = 0.0  # a corner that no knot reaches
        cell = (np.int64(north) << BITS) + np.int64(east)
        if cell != last:
            last = cell
            lanes.store(patch, 0, lanes.splat(0.0))
            lanes.store(patch, 1, lanes.splat(1.0))
            for row in range(4):
                key, at, size = cell + row * ROW, np.uint64(0), count
                while size:
                    half = size >> np.uint64(1)
                    at += (size - half) * np.uint64(keys[at + half] < key)
                    size = half
                while at < count and 0 <= keys[at] - key < 4:
                    patch[0, 4 * row + keys[at] - key] = values[at]
                    patch[1, 4 * row + keys[at] - key] = unexplained[at]
                    at += np.uint64(1)
        weights = knot_weights(east - np.floor(east), north - np.floor(north), sharp)
        out[i] += lanes.total(weights * lanes.load(patch, 0))
        if prior > 0:
            share = lanes.total(normalised_square(weights) * lanes.load(patch, 1))
            variance[i] = share * (prior + share * variance[i])
