"""The fitted field: knots on a ladder of lattices, and its value anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.lattice.components import component_variances
from cfgeo._core.crossfit.lattice.kernels import BITS, ROW, knot_weights, normalised_square
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.lattice.towns import Towns
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.glm import quadratic_form
from cfgeo._core.jit import kernel
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State

_SPREAD = 0.4  # in cells of the coarsest lattice: that of even sites, for files of format 1, which do not have it
_ROUNDING = 1e-6  # of a sum of weights in single precision


@dataclass(frozen=True)
class FittedScales:
    """The knots of every level. Only those within reach of data are kept; any other is 0, with its prior variance."""

    ladder: Ladder
    variance: Array  # of each level, a priori
    first: Ints  # of each level in the arrays below, and their length
    keys: Ints
    values: Floats
    unexplained: Floats  # the share of each knot's prior variance that the data leave

    @cached_property
    def error_share(self) -> Array:
        """`variance`, handed to the levels that carry `unexplained`."""
        share = np.zeros(len(self.variance))
        share[self.ladder.octaves] = self.ladder.by_octave(self.variance)
        return share

    def add_level(self, level: int, xy: Array, out: Array, variance: Array) -> None:
        """Add a level's value to `out`, and take the error `variance` one step down the ladder."""
        knots = slice(*self.first[level : level + 2])
        self._read(level, xy, self.values[knots], self.unexplained[knots], self.error_share[level], out, variance)

    def with_values(self, values: Floats) -> Self:
        return replace(self, values=values)

    def reach(self, xy: Array) -> Array:
        """1 among the data, fading to 0 with the coarsest knots."""
        known = np.zeros(self.first[1], np.float32)
        unused, outside = np.zeros((2, len(xy)))
        self._read(0, xy, known, known, 1.0, unused, outside)
        return np.where(outside < 1 - _ROUNDING, 1 - outside, 0.0)

    def _read(
        self, level: int, xy: Array, values: Floats, unexplained: Floats, prior: float, out: Array, variance: Array
    ) -> None:
        ladder = self.ladder
        keys = self.keys[slice(*self.first[level : level + 2])]
        patch = np.empty((2, lanes.LANES), np.float32)
        arguments = (1 / ladder.spacing[level], ladder.sharp, keys, values, unexplained, patch, prior)
        _add_level(ladder.place(xy).ravel(), *ladder.origin, *arguments, out, variance)

    def to_state(self) -> State:
        arrays = {name: getattr(self, name) for name in ("variance", "first", "keys", "values", "unexplained")}
        if self.ladder.towns is not None:
            arrays["towns"] = self.ladder.towns.to_state()
        if self.ladder.stretch is not None:
            arrays["stretch"] = self.ladder.stretch.to_state()
        return arrays | {"origin": self.ladder.origin, "spacing": self.ladder.spacing, "sharp": self.ladder.sharp}

    @classmethod
    def from_state(cls, state: State) -> Self:
        spacing = array_in(state, "spacing", (None,), positive=True)
        first = array_in(state, "first", (len(spacing) + 1,))
        keys = array_in(state, "keys", (None,))
        if len(spacing) < 2 or (np.diff(spacing) >= 0).any():
            raise ValueError("the scales do not run from coarse to fine")
        if first[0] != 0 or first[-1] != len(keys) or (np.diff(first) < 0).any():
            raise ValueError("the scales' knots do not add up")
        towns = Towns.from_state(state["towns"]) if "towns" in state else None
        stretch = Stretch.from_state(state["stretch"]) if "stretch" in state else None
        return cls(
            ladder=Ladder(array_in(state, "origin", (2,)), spacing, bool(state["sharp"]), towns, stretch),
            variance=array_in(state, "variance", spacing.shape, positive=True),
            first=first.astype(np.int64),
            keys=keys.astype(np.int64),
            values=array_in(state, "values", keys.shape).astype(np.float32),
            unexplained=array_in(state, "unexplained", keys.shape).astype(np.float32),
        )


@dataclass(frozen=True)
class LatticeField:
    """A sum of scales, each centred over the training rows."""

    scales: FittedScales
    centre: Array  # each level's mean over the training rows, which has been moved to the intercept
    unresolved: float  # the variance of scales too fine to fit
    design_mean: Array
    local_cov: Array  # of the coefficients, were the field known
    spread: float  # the SD of the training sites' coordinates, in metres

    @property
    def total_variance(self) -> float:
        return float(self.scales.variance.sum()) + self.unresolved

    def evaluate(self, xy: Array, breaks: Sequence[float]) -> tuple[Array, Array]:
        components = np.zeros((len(breaks) + 1, len(xy)))
        variance = np.zeros(len(xy))
        reach = self.scales.reach(xy)  # the centring fades out too, so that the field is 0 far from the data
        for level, bandwidth in enumerate(self.scales.ladder.bandwidth):
            out = components[sum(bandwidth < edge for edge in breaks)]
            self.scales.add_level(level, xy, out, variance)
            out -= self.centre[level] * reach
        return components, variance + self.unresolved

    def component_variances(self, variance: Array, breaks: Sequence[float]) -> Array:
        ladder = self.scales.ladder
        component = (ladder.bandwidth[:, None] < np.array(breaks)).sum(axis=1)
        out = np.zeros((len(breaks) + 1, len(variance))) + 0 * variance  # NaN stays NaN in an empty component
        parts = component_variances(ladder, self.scales.variance, component, self.spread, variance - self.unresolved)
        out[: len(parts)] = parts
        out[len(parts) - 1] += self.unresolved
        return out

    def link_variance(self, variance: Array, design: Array, cov: Array, carried: Array | float = 1.0) -> Array:
        """Near data, the field makes up for an error in a smooth covariate's coefficient; far away it cannot."""
        far = np.minimum(variance / self.total_variance, 1) ** 2
        near = quadratic_form(design - self.design_mean, self.local_cov)
        return carried * (variance + far * quadratic_form(design, cov)) + (1 - far) * near

    def to_state(self) -> State:
        own = {name: getattr(self, name) for name in ("centre", "unresolved", "design_mean", "local_cov", "spread")}
        return self.scales.to_state() | own

    @classmethod
    def from_state(cls, state: State) -> Self:
        scales = FittedScales.from_state(state)
        mean = array_in(state, "design_mean", (None,))
        return cls(
            scales=scales,
            centre=array_in(state, "centre", scales.variance.shape),
            unresolved=number_in(state, "unresolved"),
            design_mean=mean,
            local_cov=array_in(state, "local_cov", (len(mean), len(mean))),
            spread=number_in({"spread": _SPREAD * scales.ladder.spacing[0]} | state, "spread", positive=True),
        )


@kernel
def _add_level(
    xy: Array,
    west: float,
    south: float,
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
    last = np.int64(-1)
    count = np.uint64(len(keys))
    for i in range(len(out)):
        east = (xy[2 * i] - west) * density
        north = (xy[2 * i + 1] - south) * density
        if not (0 <= east < ROW - 4 and 0 <= north < ROW - 4):
            east = north = 0.0  # a corner that no knot reaches
        cell = (np.int64(north) << BITS) + np.int64(east)
        if cell != last:
            last = cell
            lanes.store(patch, 0, lanes.splat(0.0))
            lanes.store(patch, 1, lanes.splat(1.0))
            for row in range(4):
                key = cell + row * ROW
                at = np.uint64(0)
                size = count
                while size:  # a binary search without branches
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
