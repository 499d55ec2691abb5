"""Random numbers that follow from the data, so that every process draws the same for a site or a row."""

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array

_FRACTION_BITS = 53  # of a float


def site_lottery(xy: Array, seed: int) -> Array:
    """A uniform random number for each site."""
    return row_lottery(xy, np.zeros(len(xy), np.uint64), seed)


def row_lottery(xy: Array, hashes: NDArray[np.uint64], seed: int) -> Array:
    """A uniform random number for each row, from its site and a hash of its values."""
    east, north = np.array(xy.T + 0.0, order="C").view(np.uint64)  # adding 0 makes one number of 0 and -0
    bits = _mixed(_mixed(east + np.uint64(seed % 2**64) + hashes) ^ north)
    return (bits >> np.uint64(64 - _FRACTION_BITS)) / 2.0**_FRACTION_BITS


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of the SplitMix64 generator."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
