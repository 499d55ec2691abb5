"""One field, of the coarse knots and the fine ones of every block."""

from collections.abc import Sequence

import numpy as np

from cfgeo._core.crossfit.blocks.coarse import Coarse, CoarseModel
from cfgeo._core.crossfit.blocks.finishing import Finish, Knots
from cfgeo._core.crossfit.lattice.field import FittedScales


def merged_scales(model: CoarseModel, coarse: Coarse, finished: Sequence[Finish]) -> FittedScales:
    """The blocks give up their knots level by level, so that they are never all held twice."""
    plan = model.plan
    unexplained = model.unexplained(np.concatenate([own.bin_weight for own in finished]))
    values = [np.float32(plan.unit) * own[:, 0] for own in coarse.values]
    levels = list(map(Knots, coarse.keys, values, unexplained))
    while finished[0].knots:
        level = _concatenated([own.knots.pop(0) for own in finished])
        order = np.argsort(level.keys, kind="stable")  # which merges sorted runs quickly
        levels.append(Knots(level.keys[order], level.values[order], level.unexplained[order]))
    first = np.cumsum([0] + [len(level.keys) for level in levels])
    knots = _concatenated(levels)
    variance = plan.unit**2 * plan.level_variance
    return FittedScales(plan.ladder, variance, first, knots.keys, knots.values, knots.unexplained)


def _concatenated(parts: Sequence[Knots]) -> Knots:
    return Knots(*(np.concatenate([getattr(own, name) for own in parts]) for name in ("keys", "values", "unexplained")))
