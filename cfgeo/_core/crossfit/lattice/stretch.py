"""Geometric anisotropy: the lattices lie in coordinates in which the field is the same in every direction.

With `t = log(ratio) (cos 2a, sin 2a)`, for a long axis at the angle `a` from east, the map is

    s -> exp(-T / 2) (s - centre),    T = [[t1, t2], [t2, -t1]].

It keeps areas, so a bandwidth is still in metres: the geometric mean of those along and across the long axis.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.state import array_in
from cfgeo._core.types import State

MAX_RATIO = 20.0  # beyond it, a field is stripes as long as the map, and more changes nothing
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Stretch:
    """`log_ratio` is the vector t above."""

    centre: Array
    log_ratio: Array

    @property
    def ratio(self) -> float:
        """Of the field's range along the long axis to that across it."""
        return float(np.exp(np.hypot(*self.log_ratio)))

    @property
    def bearing(self) -> float:
        """Of the long axis, in degrees clockwise from the grid's north, from 0 to 180."""
        angle = np.degrees(np.arctan2(self.log_ratio[1], self.log_ratio[0])) / 2
        return float((90 - angle) % 180)

    def forward(self, xy: Array) -> Array:
        """From the map to the lattices."""
        return _times(xy - self.centre, _exponential(-self.log_ratio / 2))

    def backward(self, xy: Array) -> Array:
        return _times(xy, _exponential(self.log_ratio / 2)) + self.centre

    def then(self, step: Array) -> Self:
        """This stretch, followed by one with the vector `step` in its coordinates."""
        root = _exponential(self.log_ratio / 2)
        both = root @ _exponential(step) @ root
        scaled = np.array([(both[0, 0] - both[1, 1]) / 2, both[0, 1]])  # sinh |t|, in the direction of t
        length = max(float(np.hypot(*scaled)), _ROUNDING)
        return type(self)(self.centre, scaled / length * min(np.arcsinh(length), np.log(MAX_RATIO)))

    def to_state(self) -> State:
        return {"centre": self.centre, "log_ratio": self.log_ratio}

    @classmethod
    def from_state(cls, state: State) -> Self:
        log_ratio = array_in(state, "log_ratio", (2,))
        if np.hypot(*log_ratio) > np.log(MAX_RATIO) + _ROUNDING:
            raise ValueError("the field is stretched too far")
        return cls(array_in(state, "centre", (2,)), log_ratio)


def _exponential(t: Array) -> Array:
    """exp(T)."""
    length = max(float(np.hypot(*t)), _ROUNDING)
    return np.cosh(length) * np.eye(2) + np.sinh(length) / length * np.array([[t[0], t[1]], [t[1], -t[0]]])


def _times(xy: Array, matrix: Array) -> Array:
    """Without BLAS, which would round rows unevenly."""
    return np.column_stack([xy[:, 0] * east + xy[:, 1] * north for east, north in matrix])
