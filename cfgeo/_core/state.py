"""Checked reading of the plain data in a model file."""

from numbers import Real

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.types import State


def array_in(
    state: State, key: str, shape: tuple[int | None, ...], *, positive: bool = False, finite: bool = True
) -> Array:
    """`state[key]` as a float array of that shape, where None stands for any length. Raises `ValueError`."""
    value = np.asarray(state.get(key))
    if value.dtype.kind not in "biuf" or value.ndim != len(shape):
        raise ValueError(f"{key!r} is not a {len(shape)}-dimensional array of numbers")
    if any(wanted not in (None, length) for wanted, length in zip(shape, value.shape, strict=True)):
        raise ValueError(f"{key!r} has the wrong shape, {value.shape}")
    if (finite and not np.isfinite(value).all()) or (positive and not (value > 0).all()):
        raise ValueError(f"{key!r} holds values that are out of range")
    return np.require(value, np.float64, ["C", "W"])


def number_in(state: State, key: str, *, positive: bool = False) -> float:
    """`state[key]` as a finite float. Raises `ValueError`."""
    value = state.get(key)
    if not isinstance(value, Real) or not np.isfinite(float(value)) or (positive and value <= 0):
        raise ValueError(f"{key!r} is not a {'positive' if positive else 'finite'} number")
    return float(value)
