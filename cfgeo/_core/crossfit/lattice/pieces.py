"""One thread's share of a pass between rows and knots, and what it is to move."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.lattice import kernels
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.layout import Runs, Slots
from cfgeo._core.crossfit.rows import EVERY_LANE, Span
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes


class Move:
    """Levels to gather or blend. The weight per row, mask per fold and scale per level (to blend) default to ones."""

    def __init__(
        self,
        levels: Sequence[int] = (),
        weight: Floats | None = None,
        mask: Lanes = EVERY_LANE,
        scale: Lanes | None = None,
    ) -> None:
        self.levels = levels
        self.weight = weight
        self.mask = mask
        self.scale = scale
        self.indices = np.array(levels, np.int64)
        self.onward: tuple[Lanes, Move] | None = None  # the proxy points' buffer, and the levels reached from there


STAY = Move()

LevelWeight = Callable[[int], Floats | None]
"""From a level to what it is multiplied by at each row; None for 1."""


@dataclass(frozen=True)
class Knots:
    """The slots of every level of a `ladder` in one buffer. Any proxy points follow, as if they were one more level."""

    ladder: Ladder
    density: Array  # cells to a metre, by level
    first_slot: Ints
    values: Lanes


class Route:
    """What `kernels.transfer` reads to go between the `knots` and some points, at the flat `xy`."""

    def __init__(self, knots: Knots, xy: Array, tables: list[Runs], fold: NDArray[np.uint8], ones: Floats) -> None:
        self.knots = knots.values
        first_slot = knots.first_slot
        first_run = np.cumsum([0] + [len(runs.rows) for runs in tables])
        slots = np.concatenate([runs.slots for runs in tables])
        for run, slot in zip(pairwise(first_run), first_slot.tolist(), strict=False):
            own = slots[slice(*run)]
            np.add(own, slot, out=own, where=own >= 0)
        self.chunk_slots = np.array([runs.chunk_slots for runs in tables]) + first_slot[: len(tables), None]
        self.ones = ones
        self.unit = np.ones((len(tables), LANES), np.float32)
        self.arrays = (
            xy,
            knots.density,
            knots.ladder.sharp,
            len(knots.ladder.spacing),
            np.float32(knots.ladder.mean_square),
            np.array([runs.chunk_runs for runs in tables]) + first_run[:-1, None],
            self.chunk_slots,
            np.concatenate([runs.rows for runs in tables]),
            slots,
            knots.values,
            fold,
        )


class Piece(Span):
    """A span of rows, with the slots of the knots that they touch."""

    def __init__(self, by_rows: Route, by_proxies: Route | None, first: int, last: int) -> None:
        super().__init__(first, last, len(by_rows.ones))
        edges = by_rows.chunk_slots[:, [first, last]]
        self.knots = [by_rows.knots[start:stop] for start, stop in edges]
        self.slots = [slice(*pair) for pair in (edges - by_rows.chunk_slots[:, :1]).tolist()]  # within each level
        self.copies: list[tuple[Slots, Slots]] = []  # per level, of the knots that this piece alone touches
        self._own = (first, last, *kernels.scratch())
        self._by_rows = by_rows
        self._by_proxies = by_proxies

    def transfer(self, values: Lanes, blend: Move = STAY, gather: Move = STAY, squared: bool = False) -> None:
        """Add the knots of the `blend` levels to `values`, then gather `values` to those of the `gather` levels.

        With `squared`, the kernel weights are squared and scaled to sum to 1.
        """
        if blend.onward:
            self.knots[-1].fill(0)
            self.transfer_proxies(blend.onward[0], blend=blend.onward[1])
        self._transfer(self._by_rows, values, blend, gather, squared)
        if gather.onward:
            self.transfer_proxies(gather.onward[0], gather=gather.onward[1])

    def transfer_proxies(self, values: Lanes, blend: Move = STAY, gather: Move = STAY, squared: bool = False) -> None:
        """The same for `values` at the proxy points."""
        assert self._by_proxies is not None
        self._transfer(self._by_proxies, values, blend, gather, squared)

    def _transfer(self, route: Route, values: Lanes, blend: Move, gather: Move, squared: bool) -> None:
        kernels.transfer(
            *self._own,
            *route.arrays,
            values,
            squared,
            route.unit if blend.scale is None else blend.scale,
            blend.indices,
            route.ones if blend.weight is None else blend.weight,
            blend.mask,
            gather.indices,
            route.ones if gather.weight is None else gather.weight,
            gather.mask,
        )
