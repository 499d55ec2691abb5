"""One thread's share of a pass between rows and knots, and what it is to move."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Floats, Ints
from cfgeo._core.crossfit.lattice import kernels
from cfgeo._core.crossfit.lattice.layout import Runs, Slots
from cfgeo._core.crossfit.rows import EVERY_LANE, Span
from cfgeo._core.crossfit.simd.lanes import LANES, Lanes

if TYPE_CHECKING:
    from cfgeo._core.crossfit.lattice.levels import Levels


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


class Route:
    """What `kernels.transfer` reads to go between some points, at the flat `xy`, and the knots of `levels`."""

    def __init__(
        self, levels: "Levels", xy: Array, tables: list[Runs], first_slot: Ints, fold: NDArray[np.uint8], ones: Floats
    ) -> None:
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
            levels.density,
            levels.ladder.sharp,
            levels.proxy_index,
            np.float32(levels.ladder.mean_square),
            np.array([runs.chunk_runs for runs in tables]) + first_run[:-1, None],
            self.chunk_slots,
            np.concatenate([runs.rows for runs in tables]),
            slots,
            levels.knots,
            fold,
        )


class Piece(Span):
    """A span of rows, with the slots of the knots that they touch."""

    def __init__(self, levels: "Levels", first: int, last: int) -> None:
        super().__init__(first, last, levels.rows.count)
        edges = levels.chunk_slots[:, [first, last]]
        self.knots = [levels.knots[start:stop] for start, stop in edges]
        self.slots = [slice(*pair) for pair in (edges - levels.chunk_slots[:, :1]).tolist()]  # within each level
        self.copies: list[tuple[Slots, Slots]] = []  # per level, of the knots that this piece alone touches
        self._own = (first, last, *kernels.scratch())
        self._by_rows = levels.by_rows
        self._by_proxies = levels.by_proxies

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
