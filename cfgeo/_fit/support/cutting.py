"""The pieces of some rows of the zones, with their variables: from the units first, and else from the zone."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from cfgeo._core.areal.pieces import Pieces, add_by
from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.families import Family
from cfgeo._core.types import TIME
from cfgeo._covariates.roles import Roles
from cfgeo._fit import timing
from cfgeo._fit.requests import term_inputs
from cfgeo._fit.support.units import Support
from cfgeo._formula import FittedFormula, Formula, columns, response
from cfgeo._formula.design import total_offset
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import InputError, option, some


@dataclass(frozen=True, eq=False)
class Cut:
    """Arrays have a value for each piece. Those that hold nobody are left out."""

    rows: Ints  # the positions among the input rows
    row: Ints  # of each piece, among those
    unit: Ints
    part: Array  # of its unit
    mass: Array  # of its whole unit in a mean; 1 in a total
    xy: Array
    offset: Array
    table: pd.DataFrame  # as the formula takes it, with the labels of the units
    times: Array | None

    def take(self, chosen: Bools) -> Self:
        """Some of the pieces."""
        if chosen.all():
            return self
        arrays = {name: getattr(self, name)[chosen] for name in ("row", "unit", "part", "mass", "xy", "offset")}
        return replace(
            self, **arrays, table=self.table[chosen], times=None if self.times is None else self.times[chosen]
        )

    def only(self, chosen: Bools) -> Self:
        """Some of the rows."""
        cut = self.take(chosen[self.row])
        return replace(cut, rows=self.rows[chosen], row=(np.cumsum(chosen) - 1)[cut.row])

    def total(self, values: Array) -> Array:
        """Of each row."""
        return add_by(self.row, values, len(self.rows))

    @property
    def is_filled(self) -> Bools:
        """Which rows have a piece."""
        return self.total(self.part) > 0

    def pieces(self, support: Support, formula: FittedFormula, family: Family, design: Array | None = None) -> Pieces:
        """For rows that all have a piece. The `design` is NaN where a piece has a category that was not fitted."""
        weight = self.part * self.mass
        if not family.is_count:
            weight = weight / self.total(weight)[self.row]
        inputs = term_inputs(formula, self.table) | ({} if self.times is None else {TIME: self.times})
        design = formula.design(self.table, strict=False) if design is None else design
        place = np.unique(support.place[self.rows], return_inverse=True)[1]
        return Pieces(self.row, weight, self.xy, design, self.offset, inputs, support.units.size, place)


@dataclass(frozen=True, eq=False)
class Cutter:
    """What it takes to cut any of the input rows, the `zones`, into pieces."""

    support: Support
    zones: GeoDataFrame
    parsed: Formula
    family: Family
    crs: CRS
    time: TimeAxis | None

    @property
    def of_zones(self) -> list[str]:
        """The variables that the units lack."""
        return [name for name in self.parsed.variables if name not in self.support.units.table.columns]

    @property
    def spread(self) -> str | None:
        """The exposure, if only the zones have it. Each unit then gets a part by its area."""
        names = self.parsed.offset_variables
        if not self.family.is_count or not names or not set(names) <= set(self.of_zones):
            return None
        if list(Roles.of(self.parsed).exposures) != names[:1] or len(names) > 1:
            raise InputError(
                f"The offset comes from the zones alone ({some(names)}), and it is not known how to share it among "
                "their units. Write it as offset(log(NAME)) of one count, or give the units their own with "
                + option("covariates")
                + "."
            )
        return names[0]

    @property
    def changing(self) -> list[str]:
        """Those of the zones' variables that differ between the rows of one zone."""
        by_place = pd.DataFrame(self.zones[self.of_zones]).groupby(self.support.place).nunique()
        return [name for name in self.of_zones if (by_place[name].drop(-1, errors="ignore") > 1).any()]

    @property
    def unit_counts(self) -> Ints:
        """Of each input row."""
        return np.append(np.diff(self.support.shares.indptr), 0)[self.support.place]

    @property
    def is_complete(self) -> Bools:
        """Which input rows have a geometry, any time, and all that their units take from them."""
        names = [*self.of_zones, *([] if self.time is None else [self.time.column])]
        return (self.support.place >= 0) & self.zones[names].notna().all(axis=1).to_numpy()

    def cut(self, rows: Ints) -> Cut:
        """The rows must have a geometry."""
        support = self.support
        units = support.units
        shares = support.shares[support.place[rows]].tocoo()
        row = shares.row.astype(np.int64)
        unit = shares.col.astype(np.int64)
        zones = self.zones.iloc[rows]
        table = units.table.take(unit)
        for name in self.of_zones:
            table[name] = zones[name].array.take(row)
        if exposure := self.spread:
            area = units.area[unit]
            table[exposure] = columns.numbers(table[exposure]) * area / np.bincount(row, shares.data * area)[row]
        xy = units.xy[unit]
        if (at_point := support.is_point[support.place[rows]][row]).any():
            points = zones.iloc[row[at_point]]
            xy[at_point] = site_coordinates(points.geometry, self.crs)
            _with_own_values(table, at_point, points, [name for name in units.table.columns if name in zones.columns])
        mass = self.mass(table, units.area[unit])
        table = timing.for_formula(self.time, self.parsed, table[self.parsed.variables])
        times = None if self.time is None else self.time.of_rows(zones)[row]
        cut = Cut(rows, row, unit, shares.data, mass, xy, total_offset(self.parsed, table), table, times)
        return cut.take((mass != 0) & ((cut.offset != -np.inf) | self.family.is_linear))

    def mass(self, table: pd.DataFrame, area: Array) -> Array:
        """The weight of each unit of the `table` in a mean: its own, or its trials, or else its area."""
        if self.family.is_count:
            return np.ones(len(table))
        if self.support.mass is not None:
            return columns.numbers(table[self.support.mass])
        trials = response.trials(self.parsed, table[self.support.units.table.columns])
        return area if trials is None else trials

    @property
    def has_own_mass(self) -> bool:
        """Whether the units have weights or trials."""
        return self.support.mass is not None or response.trials(self.parsed, self.support.units.table[:0]) is not None

    def precision(self, cut: Cut, weights: Array | None) -> Array:
        """Each row's prior weight: its trials, or its own among the input rows' `weights`, or the sum of its units'."""
        if self.family.is_count:
            return np.ones(len(cut.rows))
        if (trials := response.trials(self.parsed, self.zones.iloc[cut.rows])) is not None:
            return trials
        if weights is not None:
            return weights[cut.rows]
        total = cut.total(cut.part * cut.mass)
        return np.maximum(np.rint(total), 1) if self.family.is_proportion else total

    def unit_weights(self, table: pd.DataFrame, cut: Cut, precision: Array) -> Array:
        """Of every unit in the `unit_table`: its own, or else its part of the `precision` of the rows of the `cut`."""
        area = self.support.units.area
        if self.family.is_count or self.has_own_mass:
            return self.mass(table, area)
        density = precision / cut.total(cut.part * cut.mass)
        covered = np.bincount(cut.unit, cut.part, len(area))
        summed = np.bincount(cut.unit, cut.part * density[cut.row], len(area))
        usual = np.full(len(area), np.median(density) if len(density) else 1.0)
        return area * np.divide(summed, covered, out=usual, where=covered > 0)

    def unit_table(self, rows: Ints) -> pd.DataFrame:
        """Every unit's variables. One of the zones comes from that among the `rows` which holds most of the unit."""
        support = self.support
        units = support.units
        table = units.table.copy(deep=False)
        if not self.of_zones:
            return table
        rows = rows[~support.is_point[support.place[rows]]]
        shares = support.shares[support.place[rows]].tocoo()
        order = np.argsort(shares.data, kind="stable")
        holder = np.full(len(table), -1)
        holder[shares.col[order]] = rows[shares.row[order]]
        for name in self.of_zones:
            table[name] = self.zones[name].array.take(holder, allow_fill=True)
        if exposure := self.spread:
            counts = columns.numbers(self.zones[exposure])[rows]
            density = counts / np.maximum(shares @ units.area, np.finfo(float).tiny)
            with np.errstate(invalid="ignore"):
                table[exposure] = units.area * (density @ shares) / shares.sum(axis=0)
        return table


def _with_own_values(table: pd.DataFrame, at_point: Bools, points: pd.DataFrame, names: list[str]) -> None:
    """A point that has a value of its own does not take the unit's."""
    for name in names:
        own = points[name].notna().to_numpy()
        source = np.arange(len(table))
        source[np.flatnonzero(at_point)[own]] = len(table) + np.flatnonzero(own)
        table[name] = pd.concat([table[name], points[name]]).array.take(source)
