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
from cfgeo._core.crossfit.lattice.readings import Readings
from cfgeo._core.crossfit.lattice.regions import LOG_VARIANCE_LIMITS, Regions
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.lattice.towns import Towns
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.glm import quadratic_form
from cfgeo._core.jit import inline, kernel
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State

_SPREAD = 0.4  # in cells of the coarsest lattice: that of even sites, for files of format 1, which do not have it
_ROUNDING = 1e-6  # of a sum of weights in single precision
_UNMULTIPLIED = np.empty(0)
_TABULATED = np.arange(
    LOG_VARIANCE_LIMITS[0], LOG_VARIANCE_LIMITS[1] + 1
)  # log variances, at which components are split


@dataclass(frozen=True)
class FittedScales:
    """The knots of every level. Only those within reach of data are kept; any other is 0, with its prior variance."""

    ladder: Ladder
    variance: Array  # of each level, a priori
    first: Ints  # of each level in the arrays below, and their length
    keys: Ints
    values: Floats
    unexplained: Floats  # the share of each knot's prior variance that the data leave
    regions: Regions | None = None
    lasting: Array | float = 0.0  # by level, of a changing field's mean over time, whose error is counted here

    @cached_property
    def error_share(self) -> Array:
        """`variance`, handed to the levels that carry `unexplained`."""
        share = np.zeros(len(self.variance))
        share[self.ladder.octaves] = self.ladder.by_octave(self.variance + self.lasting)
        return share

    def multiplier(self, xy: Array) -> Array:
        """Of the finer levels at each site; empty if there is none."""
        return _UNMULTIPLIED if self.regions is None else self.regions.multiplier(xy)

    def add_level(self, level: int, xy: Array, out: Array, variance: Array, multiplier: Array = _UNMULTIPLIED) -> None:
        """Add a level's value to `out`, and take the error `variance` one step down the ladder."""
        knots = slice(*self.first[level : level + 2])
        own = multiplier if self.regions and level >= self.regions.first else _UNMULTIPLIED
        self._read(level, xy, self.values[knots], self.unexplained[knots], self.error_share[level], own, out, variance)

    def with_values(self, values: Floats) -> Self:
        return replace(self, values=values)

    def reach(self, xy: Array) -> Array:
        """1 among the data, fading to 0 with the coarsest knots."""
        known = np.zeros(self.first[1], np.float32)
        unused, outside = np.zeros((2, len(xy)))
        self._read(0, xy, known, known, 1.0, _UNMULTIPLIED, unused, outside)
        return np.where(outside < 1 - _ROUNDING, 1 - outside, 0.0)

    def _read(
        self,
        level: int,
        xy: Array,
        values: Floats,
        unexplained: Floats,
        prior: float,
        multiplier: Array,
        out: Array,
        variance: Array,
    ) -> None:
        ladder = self.ladder
        keys = self.keys[slice(*self.first[level : level + 2])]
        patch = np.empty((2, lanes.LANES), np.float32)
        arguments = (1 / ladder.spacing[level], ladder.sharp, keys, values, unexplained, patch, prior, multiplier)
        _add_level(ladder.place(xy).ravel(), *ladder.origin, *arguments, out, variance)

    def to_state(self) -> State:
        arrays = {name: getattr(self, name) for name in ("variance", "first", "keys", "values", "unexplained")}
        if self.ladder.towns is not None:
            arrays["towns"] = self.ladder.towns.to_state()
        if self.ladder.stretch is not None:
            arrays["stretch"] = self.ladder.stretch.to_state()
        if self.regions is not None:
            arrays["regions"] = self.regions.to_state()
        if np.any(self.lasting):
            arrays["lasting"] = self.lasting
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
            regions=Regions.from_state(state["regions"]) if "regions" in state else None,
            lasting=array_in(state, "lasting", spacing.shape) if "lasting" in state else 0.0,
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
    readings: Readings | None = None

    @property
    def total_variance(self) -> float:
        return float(np.sum(self.scales.variance + self.scales.lasting)) + self.unresolved

    def prior_variance(self, xy: Array) -> Array | float:
        regions = self.scales.regions
        if regions is None:
            return self.total_variance
        fine = self.scales.variance[regions.first :].sum() + self.unresolved
        return self.total_variance + fine * (regions.multiplier(xy) ** 2 - 1)

    def unresolved_at(self, multiplier: Array) -> Array | float:
        """The scales too fine to fit follow the finest that are fitted."""
        return self.unresolved * multiplier**2 if len(multiplier) else self.unresolved

    def evaluate(self, xy: Array, breaks: Sequence[float]) -> tuple[Array, Array]:
        components = np.zeros((len(breaks) + 1, len(xy)))
        variance = np.zeros(len(xy))
        reach = self.scales.reach(xy)  # the centring fades out too, so that the field is 0 far from the data
        multiplier = self.scales.multiplier(xy)
        for level, bandwidth in enumerate(self.scales.ladder.bandwidth):
            out = components[sum(bandwidth < edge for edge in breaks)]
            self.scales.add_level(level, xy, out, variance, multiplier)
            out -= self.centre[level] * reach
        variance += self.unresolved_at(multiplier)
        if self.readings is not None:
            variance = self.readings.lowered(xy, variance, self.scales.ladder)
        return components, variance

    def component_variances(self, xy: Array, variance: Array, breaks: Sequence[float]) -> Array:
        scales = self.scales
        component = (scales.ladder.bandwidth[:, None] < np.array(breaks)).sum(axis=1)
        multiplier = scales.multiplier(xy)
        unresolved = self.unresolved_at(multiplier)

        def split(level_variance: Array) -> Array:
            return component_variances(scales.ladder, level_variance, component, self.spread, variance - unresolved)

        if scales.regions is None:
            parts = split(scales.variance + scales.lasting)
        else:  # interpolate between fields that are equally rough everywhere
            fine = np.arange(len(component)) >= scales.regions.first
            weights = np.maximum(1 - np.abs(2 * np.log(multiplier) - _TABULATED[:, None]), 0)
            parts = np.zeros((component.max() + 1, len(variance)))
            for log_variance, weight in zip(_TABULATED, weights, strict=True):
                if weight.any():
                    parts += weight * split((scales.variance + scales.lasting) * np.exp(fine * log_variance))
        out = np.zeros((len(breaks) + 1, len(variance))) + 0 * variance  # NaN stays NaN in an empty component
        out[: len(parts)] = parts
        out[len(parts) - 1] += unresolved
        return out

    def link_variance(
        self,
        variance: Array,
        design: Array,
        cov: Array,
        carried: Array | float = 1.0,
        prior: Array | float | None = None,
    ) -> Array:
        """Near data, the field makes up for an error in a smooth covariate's coefficient; far away it cannot."""
        far = np.minimum(variance / (self.total_variance if prior is None else prior), 1) ** 2
        near = quadratic_form(design - self.design_mean, self.local_cov)
        return carried * (variance + far * quadratic_form(design, cov)) + (1 - far) * near

    def to_state(self) -> State:
        own = {name: getattr(self, name) for name in ("centre", "unresolved", "design_mean", "local_cov", "spread")}
        if self.readings is not None:
            own["readings"] = self.readings.to_state()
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
            readings=Readings.from_state(state["readings"]) if "readings" in state else None,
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
    multiplier: Array,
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
            for row, start in enumerate(_find_rows(keys, cell)):
                key = cell + row * ROW
                at = start
                while at < count and 0 <= keys[at] - key < 4:
                    patch[0, 4 * row + keys[at] - key] = values[at]
                    patch[1, 4 * row + keys[at] - key] = unexplained[at]
                    at += np.uint64(1)
        weights = knot_weights(east - np.floor(east), north - np.floor(north), sharp)
        factor = multiplier[i] if len(multiplier) else 1.0
        out[i] += factor * lanes.total(weights * lanes.load(patch, 0))
        if prior > 0:
            share = lanes.total(normalised_square(weights) * lanes.load(patch, 1))
            variance[i] = share * (prior * factor * factor + share * variance[i])


@inline
def _find_rows(keys: Ints, cell: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    """Where the four rows of a cell's patch start: binary searches without branches, which overlap in the processor."""
    first = second = third = fourth = np.uint64(0)
    size = np.uint64(len(keys))
    while size:
        half = size >> np.uint64(1)
        first += (size - half) * np.uint64(keys[first + half] < cell)
        second += (size - half) * np.uint64(keys[second + half] < cell + ROW)
        third += (size - half) * np.uint64(keys[third + half] < cell + 2 * ROW)
        fourth += (size - half) * np.uint64(keys[fourth + half] < cell + 3 * ROW)
        size = half
    return first, second, third, fourth
