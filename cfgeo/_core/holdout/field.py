"""The fitted field of the holdout method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.glm import quadratic_form
from cfgeo._core.holdout.local import Scale
from cfgeo._core.methods import only_by_default
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import State


@dataclass(frozen=True)
class HoldoutField:
    """A sum of independent scales (Eqs. 3 and 11).

    A scale's error variance is `1 / (precision / calibration + 1 / ceiling)`: the paper's rescaled variance near
    knots, and that scale's share of the field's own variance where there is none in reach.
    """

    scales: tuple[Scale, ...]
    ceilings: Array
    calibration: float
    floor: float  # the error variance of the overall level

    @property
    def total_variance(self) -> float:
        return self.floor + float(self.ceilings.sum())

    def prior_variance(self, xy: Array) -> Array | float:
        return self.total_variance

    def component_variances(self, xy: Array, variance: Array, breaks: Sequence[float]) -> Array:
        raise only_by_default("The SD of a scale component")

    def evaluate(self, xy: Array, breaks: Sequence[float]) -> tuple[Array, Array]:
        components = np.zeros((len(breaks) + 1, len(xy)))
        variance = np.full(len(xy), self.floor)
        for scale, ceiling in zip(self.scales, self.ceilings, strict=True):
            surface, _, precision = scale.at(xy)
            components[sum(scale.bandwidth < edge for edge in breaks)] += surface
            variance += scale_variance(precision, ceiling, self.calibration)
        return components, variance

    def link_variance(
        self,
        variance: Array,
        design: Array,
        cov: Array,
        carried: Array | float = 1.0,
        prior: Array | float | None = None,
    ) -> Array:
        """Eq. 12: the errors of the coefficients and of the field are taken as independent."""
        return carried * variance + quadratic_form(design, cov)

    def to_state(self) -> State:
        scales = [
            {"bandwidth": s.bandwidth, "gaussian": int(s.gaussian), "models": s.models}
            | {"xy": np.column_stack([s.knots.x, s.knots.y])}
            for s in self.scales
        ]
        return {"scales": scales, "ceilings": self.ceilings, "calibration": self.calibration, "floor": self.floor}

    @classmethod
    def from_state(cls, state: State) -> Self:
        scales = tuple(_scale_from_state(scale) for scale in state["scales"])
        ceilings = array_in(state, "ceilings", (len(scales),), positive=True)
        return cls(scales, ceilings, *(number_in(state, key, positive=True) for key in ("calibration", "floor")))


def scale_variance(precision: Array, ceiling: Array | float, calibration: float) -> Array:
    return 1 / (precision / calibration + 1 / ceiling)


def _scale_from_state(state: State) -> Scale:
    xy = array_in(state, "xy", (None, 2))
    models = array_in(state, "models", (3, len(xy)))
    if (models[1:] <= 0).any():
        raise ValueError("a knot's precision is not positive")
    return Scale.build(number_in(state, "bandwidth", positive=True), bool(number_in(state, "gaussian")), xy, models)
