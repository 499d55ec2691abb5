"""What is done to each partition: its usable rows become arrays, and the others are counted."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from cfgeo._core.arrays import Array, Bools
from cfgeo._core.families import Family
from cfgeo._core.types import Problem
from cfgeo._fit.training import Selection, checked_offset, checked_response, prior_weights
from cfgeo._formula import FittedFormula, Formula
from cfgeo._formula.columns import Level
from cfgeo._formula.evaluate import require_finite
from cfgeo._formula.ranges import Range
from cfgeo._geo.coordinates import site_coordinates


class _SomeRows(Selection):
    def require_enough(self) -> None:
        """A partition may have no usable row."""


@dataclass(frozen=True)
class Tally:
    """Of the rows of some partitions."""

    used: int
    left_out: Counter[str]
    ranges: tuple[Range, ...]  # none if no row is usable

    def __add__(self, other: "Tally") -> "Tally":
        both = zip(self.ranges, other.ranges, strict=False)
        ranges = tuple(replace(a, low=min(a.low, b.low), high=max(a.high, b.high)) for a, b in both)
        return Tally(self.used + other.used, self.left_out + other.left_out, ranges or self.ranges or other.ranges)


@dataclass(frozen=True)
class Reader:
    """The steps of `training.prepare` that need no other partition. `weights` names a column."""

    parsed: Formula
    family: Family
    weights: str | None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.parsed.all_variables + ([self.weights] if self.weights else [])))

    def problem(self, formula: FittedFormula, crs: CRS, table: GeoDataFrame) -> tuple[Problem | None, Tally]:
        """The usable rows, if any."""
        xy = site_coordinates(table.geometry, crs)
        rows = self.complete(table, np.isnan(xy[:, 0]))
        arrays = self._response(table, formula.outcomes, rows) if rows.used.any() else ()
        if not rows.used.any():
            return None, Tally(0, Counter(rows.left_out), ())
        used = rows.take(table)
        design = formula.design(used)
        require_finite(design, "A term", used.index)
        y, offset, weights = map(rows.take, arrays)
        problem = Problem(rows.take(xy), design, y, offset, weights, self.family)
        return problem, Tally(len(y), Counter(rows.left_out), formula.with_ranges(used).ranges)

    def to_solve(self, formula: FittedFormula, crs: CRS, table: GeoDataFrame) -> tuple[Problem | None, Tally]:
        """Likewise, as any stand-in family has them."""
        problem, tally = self.problem(formula, crs, table)
        if problem is not None and (stand_in := self.family.stand_in(problem.y)):
            problem = replace(problem, family=stand_in[0], y=stand_in[1])
        return problem, tally

    def complete(self, table: GeoDataFrame, unplaced: Bools) -> Selection:
        """The rows that have a place, every value and a positive weight."""
        rows = _SomeRows(table.index)
        rows.leave_out(unplaced, "no geometry")
        variables = pd.DataFrame(table[self.parsed.all_variables])
        weights = prior_weights(table, self.weights)
        rows.leave_out_incomplete(variables, self.parsed, None, None, weights, self.weights, quiet=True)
        return rows

    def _response(self, table: GeoDataFrame, outcomes: list[Level] | None, rows: Selection) -> Sequence[Array]:
        """The response, the offset and the weights of every row."""
        y, trials = checked_response(self.parsed, table, self.family, outcomes, rows)
        offset = checked_offset(self.parsed, table, self.family, y, rows)
        weights = prior_weights(table, self.weights)
        return np.array(y), offset, trials if weights is None else trials * weights
