"""Multilinear interpolation of a costly function whose values are computed only where they are needed."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array

_MAX_NODES = 200_000  # that are remembered: some tens of megabytes


class Lattice:
    """`function(nodes) -> (outputs, len(nodes))` is called on whole-numbered points, each of them once.

    The nodes are fixed in advance, so a point's value does not depend on what else has been asked for.
    """

    def __init__(self, function: Callable[[NDArray[np.int64]], Array]) -> None:
        self._function = function
        self._known: dict[tuple[int, ...], Array] = {}

    def interpolate(self, cells: Sequence[Array], fractions: Sequence[Array]) -> Array:
        """The outputs at points given, on each axis, by the node below and the way to the next."""
        low = [int(cell.min()) for cell in cells]
        shape = [int(cell.max()) - first + 2 for cell, first in zip(cells, low, strict=True)]
        strides = np.cumprod([1, *shape[:0:-1]])[::-1].tolist()
        index = sum((cell - first) * stride for cell, first, stride in zip(cells, low, strides, strict=True))
        index = np.asarray(index).astype(np.intp)
        moving = [axis for axis, fraction in enumerate(fractions) if fraction.any()]
        corners = [sum(steps) for steps in product(*((0, strides[axis]) for axis in moving))]
        touched = np.zeros(int(np.prod(shape)), bool)
        touched[index] = True
        needed = np.unique(np.flatnonzero(touched)[:, None] + corners)
        values = self._values(np.column_stack(np.unravel_index(needed, shape)) + low)
        table = np.zeros(len(touched))
        outputs = []
        for output in values:
            table[needed] = output
            level = [table[corner:].take(index) for corner in corners]
            for axis in reversed(moving):
                level = [a + fractions[axis] * (b - a) for a, b in zip(level[::2], level[1::2], strict=True)]
            outputs.append(level[0])
        return np.array(outputs)

    def _values(self, nodes: NDArray[np.int64]) -> Array:
        if len(self._known) > _MAX_NODES:
            self._known = {}
        known = self._known  # threads may fill it at once, with equal values
        keys = list(map(tuple, nodes.tolist()))
        if missing := [k for k, key in enumerate(keys) if key not in known]:
            known.update(zip((keys[k] for k in missing), self._function(nodes[missing]).T, strict=True))
        return np.array([known[key] for key in keys]).T
