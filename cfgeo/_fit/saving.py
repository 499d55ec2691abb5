"""A fitted state to and from a model file. `_io/modelfile.py` is the container."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS
from pyproj.exceptions import CRSError
from shapely.errors import ShapelyError

from cfgeo._core.arrays import Array
from cfgeo._core.engine import Fit
from cfgeo._core.families import saved_family
from cfgeo._core.types import SITE, TIME, Problem, State
from cfgeo._fit.digest import Digest
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.hurdle import AMOUNT, PRESENCE, join
from cfgeo._fit.requests import requests_of, term_inputs
from cfgeo._fit.saved_terms import check_terms
from cfgeo._fit.support.saving import areas_from_state, areas_to_state
from cfgeo._fit.timing import for_formula, in_time
from cfgeo._formula import FittedFormula, columns
from cfgeo._formula.design import saved_formula
from cfgeo._io.modelfile import DAMAGE, damaged, read_state, write_state
from cfgeo._io.tablestate import table_from_state, table_to_state
from cfgeo._time.axis import TimeAxis
from cfgeo.errors import InputError, message_of


def save_fitted(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """The names and the order of the entries are part of the file format."""
    if fitted.digest is not None:
        write_state(path, _state_without_table(fitted, fitted.digest))
        return
    if not fitted.parts:
        write_state(path, _state(fitted, table_to_state(fitted.data)))
        return
    parts = {name: _state(part, None) for name, part in fitted.parts.items()}
    write_state(path, {"hurdle": fitted.family.key, "table": table_to_state(fitted.data), **parts})


def _state(fitted: Fitted, table: State | None) -> State:
    problem = fitted.problem
    return {
        "formula": fitted.formula.to_state(),
        "fit": fitted.fit.to_state(),
        "crs": fitted.crs.to_wkt(),
        "problem": {name: getattr(problem, name) for name in ("xy", "design", "y", "offset", "weights")},
        "table": table,
        "used": fitted.used,
        "left_out": list(fitted.left_out.items()),
        "weights": fitted.weights,
        "weights_column": fitted.weights_column,
        "time": None if fitted.time is None else fitted.time.to_state(),
        "areas": None if fitted.areas is None else areas_to_state(fitted.areas),
    }


def _state_without_table(fitted: Fitted, digest: Digest) -> State:
    return {
        "formula": fitted.formula.to_state(),
        "fit": fitted.fit.to_state(),
        "crs": fitted.crs.to_wkt(),
        "digest": digest.to_state(),
        "ranges": [[own.expression.text, own.low, own.high] for own in fitted.formula.ranges],
        "left_out": list(fitted.left_out.items()),
        "weights_column": fitted.weights_column,
    }


def load_fitted(path: str | os.PathLike[str]) -> Fitted:
    """Read what `save_fitted` wrote. Every array is checked before anything uses it."""
    state = read_state(path)
    try:
        return _hurdle(state) if "hurdle" in state else _fitted(state)
    except _RefusedFormula as error:
        raise InputError(f"The model file {path} holds a formula that cfgeo refuses. " + message_of(error)) from None
    except (*DAMAGE, CRSError, ShapelyError) as error:
        raise damaged(path, error) from None


class _RefusedFormula(Exception):
    pass


def _hurdle(state: State) -> Fitted:
    family = saved_family(state["hurdle"], "log")
    table = table_from_state(state["table"], len(state[PRESENCE]["used"]))
    presence = _fitted(state[PRESENCE], table)
    amount = _fitted(state[AMOUNT], table)
    if [type(part) for part in family.parts or ()] != [type(presence.family), type(amount.family)]:
        raise ValueError("the parts are not those of the hurdle")
    if not np.array_equal(np.flatnonzero(presence.used)[presence.problem.y > 0], np.flatnonzero(amount.used)):
        raise ValueError("the amount does not belong to the positive rows")
    if state[PRESENCE].get("time") != state[AMOUNT].get("time"):
        raise ValueError("the parts are not in the same time")
    return join(family, presence, amount)


def _fitted(state: State, table: GeoDataFrame | None = None) -> Fitted:
    """The parts of a hurdle share one `table`."""
    try:
        saved_formula(state["formula"])
    except InputError as error:
        raise _RefusedFormula(error) from None
    formula = FittedFormula.from_state(state["formula"])
    fit = Fit.from_state(state["fit"])
    if fit.estimate.family.parts:
        raise ValueError("a hurdle has no parts")
    if "digest" in state and table is None:
        return _without_table(state, formula, fit)
    if table is None:
        table = table_from_state(state["table"], len(state["used"]))
    used = _array(state["used"], (len(table),), np.bool_)
    problem = _problem(state["problem"], fit, int(used.sum()), len(formula.term_names))
    time = None if state.get("time") is None else TimeAxis.from_state(state["time"], table[used])
    crs = CRS.from_wkt(state["crs"])
    times = None if time is None else time.of_rows(table)[used]
    areas = (
        None
        if state.get("areas") is None
        else areas_from_state(state["areas"], table, used, formula, problem, crs, time)
    )
    if areas is None or areas.estimate is None:
        columns.require(table, formula.parsed.all_variables)
        rows = for_formula(time, formula.parsed, table.loc[used, formula.variables])
        problem = _with_terms(problem, fit, formula, rows, times)
    else:  # the terms lie on the pieces
        rows = areas.cut.table
        on_pieces = _with_terms(problem, fit, formula, rows, areas.cut.times)
        problem = replace(on_pieces, inputs={} if times is None else {TIME: times})
    left_out = {str(reason): int(count) for reason, count in state["left_out"]}
    weights = None if state["weights"] is None else _array(state["weights"], used.shape)
    weights_column = None if state["weights_column"] is None else str(state["weights_column"])
    return Fitted(
        fit=fit,
        formula=formula.with_ranges(rows),
        problem=problem,
        data=table,
        used=used,
        left_out=left_out,
        crs=crs,
        weights=weights,
        weights_column=weights_column,
        time=time,
        areas=None if areas is None else replace(areas, problem=problem),
    )


def _without_table(state: State, formula: FittedFormula, fit: Fit) -> Fitted:
    if len(fit.estimate.beta) != len(formula.term_names) or requests_of(formula):
        raise ValueError("the fit does not belong to the formula")
    if any(term.name != SITE for term in fit.estimate.terms):
        raise ValueError("the fit has terms that the formula lacks")
    limits = {text: (float(low), float(high)) for text, low, high in state["ranges"]}
    watched = formula.with_ranges(pd.DataFrame(np.nan, index=[0], columns=formula.variables)).ranges
    known = [(own, *limits[own.expression.text]) for own in watched if own.expression.text in limits]
    return Fitted.without_table(
        fit,
        replace(formula, ranges=tuple(replace(own, low=low, high=high) for own, low, high in known)),
        Digest.from_state(state["digest"]),
        {str(reason): int(count) for reason, count in state["left_out"]},
        CRS.from_wkt(state["crs"]),
        None if state["weights_column"] is None else str(state["weights_column"]),
    )


def _problem(state: State, fit: Fit, rows: int, terms: int) -> Problem:
    shapes = {"xy": (rows, 2), "design": (rows, terms), "y": (rows,), "offset": (rows,), "weights": (rows,)}
    arrays = {name: _array(state[name], shape) for name, shape in shapes.items()}
    if not rows or not all(np.isfinite(array).all() for array in arrays.values()) or arrays["weights"].min() <= 0:
        raise ValueError("the training rows hold impossible values")
    if fit.estimate.beta.shape != (terms,) or fit.estimate.oof_link.shape != (rows,):
        raise ValueError("the fit does not belong to the training rows")
    return Problem(**arrays, family=fit.estimate.family.unfitted)


def _with_terms(problem: Problem, fit: Fit, formula: FittedFormula, rows: pd.DataFrame, times: Array | None) -> Problem:
    """The terms' inputs are not stored, since the fitted rows give them."""
    problem = replace(problem, terms=requests_of(formula), inputs=term_inputs(formula, rows))
    if times is not None:
        problem = in_time(problem, times)
    check_terms(problem, fit.estimate)
    return problem


def _array(value: Any, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
    if not isinstance(value, np.ndarray) or value.shape != shape or value.dtype != dtype:
        raise ValueError("an array has the wrong shape or type")
    return value
