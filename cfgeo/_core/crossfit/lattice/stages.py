"""Stages of local means, applied in turn: gather the rows to a level's knots, shrink, and blend back."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, groupby, pairwise

import numpy as np

from cfgeo._core.arrays import Floats
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.lattice.pieces import STAY, Move, Piece
from cfgeo._core.crossfit.simd import algebra
from cfgeo._core.crossfit.simd.lanes import Lanes

Kept = dict[int, Floats]
"""By level: what its knots have taken out of the first lane."""


@dataclass(frozen=True, eq=False)
class Stage:
    level: int
    gain: Floats  # from a knot's weighted sum to minus its shrunken mean
    weighted: Move
    plain: Move
    stand_in: "StandIn | None" = None  # if so, the moves are from the proxy points


@dataclass(frozen=True, eq=False)
class StandIn:
    """The proxy points in the place of the rows, for several stages in a row."""

    weighted: Move
    plain: Move
    mass: Lanes  # the rows' weights, gathered to the points
    sums: Lanes  # room for the rows' values, likewise...
    left: Lanes  # ...and for what the stages leave of those


class Stages:
    """Local means on some of the `levels`, from coarse to fine."""

    is_half = False

    def __init__(self, levels: Levels, stages: list[Stage], weight_left: Floats) -> None:
        self.levels = levels
        self.stages = stages
        self.weight_left = weight_left
        self.kept: Kept = {}

    @property
    def crowding(self) -> list[float]:
        """A level that covers only the towns can be more crowded than the one before, but must still follow it."""
        return list(accumulate((self.levels.levels[stage.level].crowding for stage in self.stages), min))

    def steps(self, first: int, stop: int) -> "Stages":
        return Stages(self.levels, self.stages[first:stop], self.weight_left)

    def down(self, values: Lanes, keep: bool = False) -> None:
        if keep and not self.kept:
            self.kept.update({stage.level: np.zeros(len(stage.gain), np.float32) for stage in self.stages})
        run_stages(self.levels, values, self.stages, kept=self.kept if keep else None)

    def up(self, values: Lanes) -> None:
        run_stages(self.levels, values, self.stages[::-1], transposed=True)


def run_stages(
    levels: Levels, values: Lanes, stages: list[Stage], transposed: bool = False, kept: Kept | None = None
) -> None:
    """Gather and blend back each stage. A blend and the next gather share a visit to the rows."""

    def work(stage: Stage | None, blend: Move, gather: Move, piece: Piece) -> None:
        if stage is not None:
            _shrink(stage, piece, kept)
        piece.transfer(values, blend, gather)

    last: Stage | None = None
    blend = STAY
    for stand_in, group in groupby(stages, lambda stage: stage.stand_in):
        if stand_in:
            gather, next_blend = _moves(stand_in, transposed)
            levels.each(partial(work, last, blend, gather))
            _run_on_proxies(levels, stand_in, group, transposed, kept)
            last = None
            blend = next_blend
            continue
        for stage in group:
            gather, next_blend = _moves(stage, transposed)
            levels.each(partial(work, last, blend, gather), gather.levels)
            last = stage
            blend = next_blend
    if stages:
        levels.each(partial(work, last, blend, STAY))


def _run_on_proxies(levels: Levels, own: StandIn, stages: Iterable[Stage], transposed: bool, kept: Kept | None) -> None:
    """The proxy points hold the rows' weighted sums, and are left with what is to be added to the rows."""
    added = levels.level_knots[levels.proxy_index]

    def work(stage: Stage | None, following: Stage | None, piece: Piece) -> None:
        points = piece.slots[levels.proxy_index]
        if stage is None:
            own.sums[points] = added[points]
            added[points] = 0
        else:
            _shrink(stage, piece, kept)
            piece.transfer_proxies(added, _moves(stage, transposed)[1])
        if following is not None:
            algebra.add_product(own.sums[points], own.mass[points], added[points], own.left[points])
            piece.transfer_proxies(own.left, gather=_moves(following, transposed)[0])

    for stage, following in pairwise([None, *stages, None]):
        levels.each_of_proxies(partial(work, stage, following), [following.level] if following else [])


def _moves(stage: Stage | StandIn, transposed: bool) -> tuple[Move, Move]:
    """The gather and the blend."""
    return (stage.plain, stage.weighted) if transposed else (stage.weighted, stage.plain)


def _shrink(stage: Stage, piece: Piece, kept: Kept | None) -> None:
    knots = piece.knots[stage.level]
    slots = piece.slots[stage.level]
    algebra.multiply(knots, stage.gain[slots])
    if kept:
        kept[stage.level][slots] -= knots[:, 0]
