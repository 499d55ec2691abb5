"""`Model.save` and `cfgeo.load`."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError
from shapely.errors import ShapelyError

from cfgeo._core.engine import Fit
from cfgeo._core.types import Problem, State
from cfgeo._fit.training import Training
from cfgeo._formula import FittedFormula, columns, parse
from cfgeo._io.modelfile import DAMAGE, damaged, read_state, write_state
from cfgeo._io.tablestate import table_from_state, table_to_state
from cfgeo._model import Model
from cfgeo.errors import InputError


def save(model: Model, path: str | os.PathLike[str]) -> None:
    problem = model._problem
    state = {
        "formula": model._formula.to_state(),
        "fit": model._fit.to_state(),
        "crs": model.crs.to_wkt(),
        "problem": {name: getattr(problem, name) for name in ("xy", "design", "y", "offset", "weights")},
        "table": table_to_state(model._data),
        "used": model._used,
        "left_out": list(model._training.left_out.items()),
        "weights": model._weights,
        "weights_column": model._weights_column,
    }
    write_state(path, state)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. It predicts exactly as the saved one did.

    No code in the file is run. A truncated, foreign, oversized or newer file raises `cfgeo.InputError`.

    Examples:
        >>> import cfgeo, pathlib, tempfile
        >>> model = cfgeo.fit(cfgeo.datasets.load("city"), "cases ~ pop + com", family="poisson")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(pathlib.Path(folder, "city.cfgeo"))
        ...     cfgeo.load(pathlib.Path(folder, "city.cfgeo")).formula
        'cases ~ pop + com'
    """
    state = read_state(path)
    try:
        return _model(state)
    except _RefusedFormula as error:
        raise InputError(f"The model file {path} holds a formula that cfgeo refuses. {error}") from None
    except (*DAMAGE, CRSError, ShapelyError) as error:
        raise damaged(path, error) from None


class _RefusedFormula(Exception):
    pass


def _model(state: State) -> Model:
    try:
        parse(state["formula"]["text"])
    except InputError as error:
        raise _RefusedFormula(error) from None
    formula, fit = FittedFormula.from_state(state["formula"]), Fit.from_state(state["fit"])
    used = _array(state["used"], (len(state["used"]),), np.bool_)
    table = table_from_state(state["table"], len(used))
    columns.require(table, formula.parsed.all_variables)
    problem = _problem(state["problem"], fit, int(used.sum()), len(formula.term_names))
    left_out = {str(reason): int(count) for reason, count in state["left_out"]}
    weights = None if state["weights"] is None else _array(state["weights"], used.shape)
    weights_column = None if state["weights_column"] is None else str(state["weights_column"])
    training = Training(formula, problem, used, left_out)
    return Model(fit, training, table, CRS.from_wkt(state["crs"]), weights, weights_column)


def _problem(state: State, fit: Fit, rows: int, terms: int) -> Problem:
    shapes = {"xy": (rows, 2), "design": (rows, terms), "y": (rows,), "offset": (rows,), "weights": (rows,)}
    arrays = {name: _array(state[name], shape) for name, shape in shapes.items()}
    if not rows or not all(np.isfinite(array).all() for array in arrays.values()) or arrays["weights"].min() <= 0:
        raise ValueError("the training rows hold impossible values")
    if fit.estimate.beta.shape != (terms,) or fit.estimate.oof_link.shape != (rows,):
        raise ValueError("the fit does not belong to the training rows")
    return Problem(**arrays, family=replace(fit.estimate.family, alpha=0.0))


def _array(value: Any, shape: tuple[int, ...], dtype: type = np.float64) -> Any:
    if not isinstance(value, np.ndarray) or value.shape != shape or value.dtype != dtype:
        raise ValueError("an array has the wrong shape or type")
    return value
