"""The map cut into blocks of about equally many rows, each with a halo of its neighbours' rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Bools
from cfgeo._core.sites import distinct_sites, typical_spacing
from cfgeo._core.types import Problem

T = TypeVar("T")

BLOCK_ROWS = 400_000  # with its halo, a block then takes under 1 GB to solve

_FINE = 12.0  # times the spacing of the sites: the widest fine lattice then has some 50 sites in a cell
_MOST_CELLS = 600_000  # of that width over all the data, since one process solves the coarse scales on as many bins
_HALO = 3.0  # times that width: a knot feels rows two cells away, and they feel others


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


@dataclass(frozen=True)
class Division:
    """The `boxes` cover the whole plane. Lattices with cells of up to `fine` metres can be solved block by block."""

    boxes: Array
    fine: float

    @classmethod
    def of(cls, sample: Array, share: float) -> Self:
        """From the coordinates of the rows at a random `share` of the sites."""
        sites = distinct_sites(sample)
        spacing = typical_spacing(sites, neighbour=3) * np.sqrt(share)
        fine = spacing * max(_FINE, 2 * np.sqrt(len(sites.xy) / share / _MOST_CELLS))
        plane = np.array([[-np.inf, -np.inf], [np.inf, np.inf]])
        count = int(np.ceil(len(sample) / share / BLOCK_ROWS))
        return cls(np.array(_split(plane, sample, count, _HALO * fine)), float(fine))

    def cut(self, problem: Problem) -> dict[int, Problem]:
        """The rows that each block needs, by its number, if it needs any."""
        order = np.argsort(problem.xy[:, 0])
        xy = problem.xy[order]
        parts = {}
        for number, box in enumerate(self.boxes + _HALO * self.fine * np.array([[-1], [1]])):
            strip = slice(*np.searchsorted(xy[:, 0], box[:, 0]))
            if len(rows := order[strip][inside(box, xy[strip])]):
                parts[number] = problem.take(rows)
        return parts


def inside(box: Array, xy: Array) -> Bools:
    return np.asarray(((box[0] <= xy) & (xy < box[1])).all(axis=1))


def concatenated(parts: Sequence[Problem]) -> Problem:
    names = ("xy", "design", "y", "offset", "weights")
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **arrays)


def site_lottery(xy: Array, seed: int) -> Array:
    """A uniform random number for each site that follows from its coordinates, so that every process draws the same."""
    east, north = np.array(xy.T + 0.0, order="C").view(np.uint64)  # adding 0 makes one number of 0 and -0
    return (_mixed(_mixed(east + np.uint64(seed % 2**64)) ^ north) >> np.uint64(11)) / 2.0**53


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of the SplitMix64 generator."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _split(box: Array, xy: Array, count: int, halo: float) -> list[Array]:
    """Cut across the longer side, into at most `count` boxes. One as narrow as its halo gains nothing from a cut."""
    axis = int(np.ptp(xy, axis=0).argmax())
    along = xy[:, axis]
    if count < 2 or np.ptp(along) < halo:
        return [box]
    first = count // 2
    edge = max(np.quantile(along, first / count), along[along > along.min()].min())
    below = box.copy()
    below[1, axis] = edge
    above = box.copy()
    above[0, axis] = edge
    return _split(below, xy[along < edge], first, halo) + _split(above, xy[along >= edge], count - first, halo)
