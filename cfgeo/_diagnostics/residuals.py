"""The four kinds of residual."""

from typing import Any

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.engine import check_seed
from cfgeo._core.families import Family
from cfgeo._diagnostics.hurdle_rows import HurdleRows, rows_of
from cfgeo._diagnostics.out_of_fold import PredictedRows
from cfgeo._fit.fitted import Fitted
from cfgeo.errors import InputError

KINDS = ("response", "pearson", "deviance", "quantile")


def residual_table(fitted: Fitted, kind: str | None = None, *, seed: int = 0) -> Any:
    """A Series of one kind of residual, or a GeoDataFrame of them all, over the input rows."""
    if kind is not None and (not isinstance(kind, str) or kind not in KINDS):
        raise InputError(f"Unknown kind of residual {kind!r}. Choose one of: {', '.join(KINDS)}.")
    rows = rows_of(fitted)
    seed = check_seed(seed)
    pred = rows.moments()[0]
    if kind is not None:
        return fitted.by_input_row({kind: _residual(kind, fitted.family, rows, pred, seed)})[kind]
    columns = {name: _residual(name, fitted.family, rows, pred, seed) for name in KINDS}
    return fitted.by_input_row({"observed": rows.y, "pred": pred, **columns, "out_of_fold": rows.out_of_fold})


def _residual(kind: str, family: Family, rows: PredictedRows | HurdleRows, pred: Array, seed: int) -> Array:
    error = rows.y - pred
    if kind == "pearson":
        return rows.pearson_residuals(pred)
    if kind == "deviance":
        return np.sign(error) * np.sqrt(rows.weights * np.maximum(family.deviance(rows.y, pred), 0))
    return error if kind == "response" else rows.quantile_residuals(seed)
