"""What is done to each partition: a sample is drawn to learn the formula from, and then its rows become arrays."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from cfgeo._core.crossfit.blocks.division import Division, site_lottery
from cfgeo._core.families import Family
from cfgeo._core.types import Problem
from cfgeo._fit.training import Selection, checked_offset, checked_response, prior_weights
from cfgeo._formula import FittedFormula, Formula, columns, response
from cfgeo._formula.columns import Level
from cfgeo._formula.evaluate import require_finite
from cfgeo._formula.ranges import Range
from cfgeo._formula.syntax import Call, Column
from cfgeo._formula.terms import MAX_COLUMNS
from cfgeo._geo.coordinates import site_coordinates


class _SomeRows(Selection):
    def require_enough(self) -> None:
        """A partition may have no usable row."""


@dataclass(frozen=True)
class Tally:
    """Of the rows of some partitions."""

    left_out: Counter[str]
    ranges: tuple[Range, ...]  # none if no row is usable

    def __add__(self, other: "Tally") -> "Tally":
        both = zip(self.ranges, other.ranges, strict=False)
        ranges = tuple(replace(a, low=min(a.low, b.low), high=max(a.high, b.high)) for a, b in both)
        return Tally(self.left_out + other.left_out, ranges or self.ranges or other.ranges)


@dataclass(frozen=True)
class Reader:
    parsed: Formula
    family: Family
    weights: str | None

    def sample(self, share: float, seed: int, table: GeoDataFrame) -> tuple[GeoDataFrame, GeoDataFrame]:
        """The complete rows at that share of the sites, and one of each category. No choice depends on other rows."""
        corners = shapely.bounds(np.asarray(table.geometry.array))[:, :2]
        rows = self._complete(table, ~np.isfinite(corners).all(axis=1))
        lottery = site_lottery(corners, seed)
        complete = rows.take(table)
        first = np.zeros(len(complete), bool)
        for name in self._categorical(table):
            first[np.flatnonzero(~complete[name].duplicated())[: MAX_COLUMNS + 1]] = True  # more are refused anyway
        return table[rows.used & (lottery < share)], complete[first]

    def with_every_category(self, sample: GeoDataFrame, examples: GeoDataFrame) -> GeoDataFrame:
        """The `sample`, followed by those of the `examples` that hold a category which it lacks."""
        both = pd.concat([sample, examples])
        wanted = np.arange(len(both)) < len(sample)
        for name in self._categorical(sample):
            wanted |= ~both[name].duplicated().to_numpy()
        return both[wanted]

    def learn(self, table: GeoDataFrame) -> FittedFormula:
        """From complete rows."""
        outcomes = response.outcome_levels(self.parsed, table) if self.family.is_proportion else None
        return FittedFormula.learn(self.parsed, self.usable(table, outcomes), outcomes)

    def usable(self, table: GeoDataFrame, outcomes: list[Level] | None) -> GeoDataFrame:
        """Those of some complete rows that have trials and an exposure."""
        rows = Selection(table.index)
        self._response(table, outcomes, rows)
        rows.require_enough()
        return rows.take(table)

    def problem(self, formula: FittedFormula, crs: CRS, table: GeoDataFrame) -> tuple[Problem | None, Tally]:
        """The usable rows, if any."""
        xy = site_coordinates(table.geometry, crs)
        rows = self._complete(table, np.isnan(xy[:, 0]))
        arrays = self._response(table, formula.outcomes, rows) if rows.used.any() else ()
        if not rows.used.any():
            return None, Tally(Counter(rows.left_out), ())
        used = rows.take(table)
        design = formula.design(used)
        require_finite(design, "A term", used.index)
        y, offset, weights = map(rows.take, arrays)
        problem = Problem(rows.take(xy), design, y, offset, weights, self.family)
        return problem, Tally(Counter(rows.left_out), formula.with_ranges(used).ranges)

    def cut(
        self, formula: FittedFormula, crs: CRS, division: Division, table: GeoDataFrame
    ) -> tuple[dict[int, Problem], tuple[list[int], Tally]]:
        """The rows that each block needs, as any stand-in family has them; and which blocks those are."""
        problem, tally = self.problem(formula, crs, table)
        if problem is not None and (stand_in := self.family.stand_in(problem.y)):
            problem = replace(problem, family=stand_in[0], y=stand_in[1])
        parts = {} if problem is None else division.cut(problem)
        return parts, (list(parts), tally)

    def _complete(self, table: GeoDataFrame, unplaced: np.ndarray) -> Selection:
        rows = _SomeRows(table.index)
        rows.leave_out(unplaced, "no geometry")
        variables = pd.DataFrame(table[self.parsed.all_variables])
        weights = prior_weights(table, self.weights)
        rows.leave_out_incomplete(variables, self.parsed, None, None, weights, self.weights, quiet=True)
        return rows

    def _response(self, table: GeoDataFrame, outcomes: list[Level] | None, rows: Selection) -> Sequence[np.ndarray]:
        """The response, the offset and the weights of every row."""
        y, trials = checked_response(self.parsed, table, self.family, outcomes, rows)
        offset = checked_offset(self.parsed, table, self.family, y, rows)
        weights = prior_weights(table, self.weights)
        return np.array(y), offset, trials if weights is None else trials * weights

    def _categorical(self, table: pd.DataFrame) -> list[str]:
        """The columns whose distinct values the formula must know."""
        nodes = [factor.node for factor in (*self.parsed.covariates, self.parsed.response)]
        as_factors = [node.arguments[0] for node in nodes if isinstance(node, Call) and node.function == "factor"]
        named = self.parsed.all_variables
        return [name for name in named if Column(name) in as_factors or not columns.holds_numbers(table[name])]
