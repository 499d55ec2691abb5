"""What a model that was fitted with `support=` holds beyond an ordinary one."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cfgeo._core import areal_engine
from cfgeo._core.areal.pieces import Pieces
from cfgeo._core.areal.result import ZoneEstimate
from cfgeo._core.arrays import Array, Bools
from cfgeo._core.result import Fit
from cfgeo._core.types import Inputs, Problem
from cfgeo._fit.support.cutting import Cut, Cutter
from cfgeo._fit.support.units import Support
from cfgeo._formula import FittedFormula


@dataclass(frozen=True, eq=False, repr=False)
class Areas:
    """The pieces are cut again when they are first needed."""

    cutter: Cutter
    formula: FittedFormula
    used: Bools  # which of the zones' input rows were fitted
    problem: Problem  # those rows, as points
    estimate: ZoneEstimate | None  # None if each zone is one unit, so that the fit is an ordinary one

    @property
    def support(self) -> Support:
        return self.cutter.support

    @cached_property
    def cut(self) -> Cut:
        """Of the fitted rows."""
        return self.cutter.cut(np.flatnonzero(self.used))

    @cached_property
    def pieces(self) -> Pieces:
        return self.cut.pieces(self.support, self.formula, self.cutter.family)

    def errors(
        self, fit: Fit, new: tuple[Array, Array, Inputs] | None, seed: int, batches: int
    ) -> Generator[Array, None, None]:
        """See `areal_engine.link_draws`."""
        assert self.estimate is not None
        return areal_engine.link_draws(fit, self.estimate, self.problem, self.pieces, new, seed, batches)
