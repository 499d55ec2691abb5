"""Names for the kinds of array that the core passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Positions = NDArray[np.integer[Any]]
"""Of rows, as narrow as they can be. They are for indexing, since arithmetic could overflow."""


def as_positions(rows: Ints) -> Positions:
    return rows.astype(np.int32) if len(rows) < 2**31 else rows


def compact(values: Array) -> Array:
    """The same values. If they are all alike, as offsets and weights often are, they take no memory."""
    is_constant = len(values) and values.min() == values.max()
    return np.broadcast_to(values[0], values.shape) if is_constant else values
