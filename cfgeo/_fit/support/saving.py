"""The support of a fit, to and from the plain data of a model file."""

from dataclasses import astuple

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS
from scipy import sparse

from cfgeo._core.areal.result import ZoneEstimate
from cfgeo._core.arrays import Bools, Ints
from cfgeo._core.state import array_in, number_in
from cfgeo._core.types import Problem, State
from cfgeo._fit.support.cutting import Cutter
from cfgeo._fit.support.state import Areas
from cfgeo._fit.support.units import Support, Units
from cfgeo._formula import FittedFormula, columns
from cfgeo._geo.grid import MAX_CELLS, Grid
from cfgeo._io.tablestate import table_from_state, table_to_state
from cfgeo._time.axis import TimeAxis


def areas_to_state(areas: Areas) -> State:
    support = areas.support
    units = support.units
    shares = support.shares
    if units.grid is None:
        table = units.frame(units.table)
    else:  # the cells' numbers stand for their geometry
        table = GeoDataFrame(units.table, geometry=np.full(len(units.table), None), crs=units.grid.crs)
    return {
        "table": table_to_state(table),
        "count": len(table),
        "grid": None if units.grid is None else list(astuple(units.grid)[1:]),
        "cells": units.cells,
        "shares": shares.data,
        "unit": shares.indices.astype(np.int64),
        "first": shares.indptr.astype(np.int64),
        "is_point": support.is_point,
        "place": support.place,
        "mass": support.mass,
        "estimate": None if areas.estimate is None else areas.estimate.to_state(),
    }


def areas_from_state(
    state: State,
    zones: GeoDataFrame,
    used: Bools,
    formula: FittedFormula,
    problem: Problem,
    crs: CRS,
    time: TimeAxis | None,
) -> Areas:
    """Raises `ValueError` for a state that `areas_to_state` could not have written."""
    cutter = Cutter(_support(state, len(zones), crs), zones, formula.parsed, problem.family, crs, time)
    columns.require(zones, [*formula.parsed.response.variables, *cutter.of_zones])
    estimate = None if state["estimate"] is None else ZoneEstimate.from_state(state["estimate"], len(problem.y))
    areas = Areas(cutter, formula, used, problem, estimate)
    if not (cutter.is_complete[used].all() and areas.cut.is_filled.all() and np.isfinite(areas.cut.xy).all()):
        raise ValueError("a fitted zone has no units")
    return areas


def _support(state: State, rows: int, crs: CRS) -> Support:
    frame = table_from_state(state["table"], int(number_in(state, "count", positive=True)))
    table = pd.DataFrame(frame.drop(columns=frame.active_geometry_name))
    if state["grid"] is None:
        units = Units.of_shapes(table, frame.geometry, crs)
    else:
        west, north, dx, dy, width, height = array_in(state, "grid", (6,)).tolist()
        grid = Grid(frame.crs, west, north, dx, dy, int(width), int(height))
        if min(dx, dy, width, height) <= 0 or grid.size > MAX_CELLS:
            raise ValueError("the grid of the units is impossible")
        units = Units.of_cells(table, grid, _numbers(state, "cells", len(table), 0, grid.size), crs)
    is_point = array_in(state, "is_point", (None,)).astype(bool)
    data = array_in(state, "shares", (None,), positive=True)
    first = _numbers(state, "first", len(is_point) + 1, 0, len(data) + 1)
    if first[0] or first[-1] != len(data) or (np.diff(first) < 0).any() or data.max() > 1 + 1e-9:
        raise ValueError("the units' shares do not add up")
    unit = _numbers(state, "unit", len(data), 0, len(table))
    mass = state["mass"]
    if mass is not None and mass not in table.columns:
        raise ValueError("the units lack their weights")
    shares = sparse.csr_array((data, unit, first), shape=(len(is_point), len(table)))
    return Support(units, shares, is_point, _numbers(state, "place", rows, -1, len(is_point)), mass)


def _numbers(state: State, key: str, count: int, low: int, end: int) -> Ints:
    values = array_in(state, key, (count,)).astype(np.int64)
    if values.min() < low or values.max() >= end:
        raise ValueError(f"{key!r} points outside its table")
    return values
