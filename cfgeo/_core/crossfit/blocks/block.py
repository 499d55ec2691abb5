"""A block of rows with its halo, and all that the fit asks of whatever keeps the blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from cfgeo._core.arrays import Array, Bools
from cfgeo._core.sites import distinct_sites
from cfgeo._core.types import Problem

T = TypeVar("T")


@dataclass(frozen=True)
class Block:
    """The rows in and around a `box`, which is `[[west, south], [east, north]]`."""

    problem: Problem
    box: Array

    @classmethod
    def joined(cls, box: Array, *parts: Problem) -> Self:
        """The order of the rows depends on their values alone, and not on that of the `parts`."""
        problem = concatenated(parts)
        sites = distinct_sites(problem.xy)
        if len(sites.xy) == len(problem.y):
            return cls(problem.take(sites.order), box)
        keys = [*problem.design.T, problem.offset, problem.weights, problem.y, sites.of_row]
        return cls(problem.take(np.lexsort(keys)), box)

    @property
    def own(self) -> Problem:
        """The rows without the halo."""
        return self.problem.take(np.flatnonzero(inside(self.box, self.problem.xy)))


class Blocks(Protocol):
    """Every block, wherever it is kept. `work` must be a pure function, since it may be run again after a failure."""

    def __len__(self) -> int: ...

    def ask(self, work: Callable[[Block], T]) -> list[T]:
        """The answer of each block, in order."""
        ...

    def advance(self, work: Callable[[Block, Any], tuple[Any, T]]) -> list[T]:
        """Likewise, but `work` also takes a block's state, at first None, and returns the next before its answer."""
        ...


def inside(box: Array, xy: Array) -> Bools:
    return np.asarray(((box[0] <= xy) & (xy < box[1])).all(axis=1))


def concatenated(parts: Sequence[Problem]) -> Problem:
    names = ("xy", "design", "y", "offset", "weights")
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **arrays)
