"""Residuals, and observed against predicted means."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from scipy import special

from cfgeo._core.engine import check_seed
from cfgeo._core.families import Array
from cfgeo._core.predict import check_level
from cfgeo.diagnostics.rows import Rows, out_of_fold_positions, predicted_rows
from cfgeo.errors import InputError

if TYPE_CHECKING:
    from cfgeo._model import Model

KINDS = ("response", "pearson", "deviance", "quantile")


def residuals(model: Model, kind: str | None = None, *, seed: int = 0) -> Any:
    """Residuals of the training rows, from predictions made without the row wherever the method has them.

    Args:
        model: A fitted model.
        kind: `"response"` (observed minus `pred`; proportions for `cbind`), `"pearson"`, `"deviance"`, or
            `"quantile"` (randomised; standard normal if the model is right, whatever the family).
        seed: Fixes the randomisation of the quantile residuals.

    Returns:
        With `kind`, a Series. Otherwise a GeoDataFrame of `observed`, `pred`, all four kinds and `out_of_fold`.
        Both have the index of the training data, with NaN in the rows that were left out of the fit.

    Examples:
        >>> import cfgeo
        >>> model = cfgeo.fit(cfgeo.simulate("coarse", 500), "y ~ x1 + x2", family="poisson")
        >>> round(float(model.residuals(kind="quantile").std()))
        1
    """
    if kind is not None and (not isinstance(kind, str) or kind not in KINDS):
        raise InputError(f"Unknown kind of residual {kind!r}. Choose one of: {', '.join(KINDS)}.")
    rows, seed = predicted_rows(model), check_seed(seed)
    pred = rows.moments()[0]
    if kind is not None:
        return by_input_row(model, {kind: _residual(kind, rows, pred, seed)})[kind]
    columns = {name: _residual(name, rows, pred, seed) for name in KINDS}
    return by_input_row(model, {"observed": rows.y, "pred": pred, **columns, "out_of_fold": rows.out_of_fold})


def calibration(model: Model, bins: int = 10, *, level: float = 0.95) -> pd.DataFrame:
    """Observed against predicted means, in groups of out-of-fold rows with similar predictions.

    Returns:
        A row per group, lowest first: `rows`, the weighted means `predicted` and `observed`, and `lower` and `upper`,
        between which `observed` falls with probability `level` if the model is right and the rows are independent.
    """
    if not isinstance(bins, Integral) or bins < 1:
        raise InputError(f"bins must be a whole number, 1 or more, not {bins!r}.")
    rows, z = predicted_rows(model, out_of_fold_positions(model)), special.ndtri((1 + check_level(level)) / 2)
    family, (pred, pred_sd) = rows.fit.estimate.family, rows.moments()
    variance = rows.fit.scatter.variance(family.link.forward(pred), rows.weights) + pred_sd**2
    group = np.empty(len(pred), np.int64)
    group[np.argsort(pred, kind="stable")] = np.arange(len(pred)) * min(bins, len(pred)) // len(pred)
    share = rows.weights / np.bincount(group, rows.weights)[group]
    predicted, half = np.bincount(group, share * pred), z * np.sqrt(np.bincount(group, share**2 * variance))
    least, most = -np.inf if family.name == "gaussian" else 0.0, 1.0 if family.is_proportion else np.inf
    table = {"rows": np.bincount(group), "predicted": predicted, "observed": np.bincount(group, share * rows.y)}
    return pd.DataFrame(
        table | {"lower": np.maximum(predicted - half, least), "upper": np.minimum(predicted + half, most)}
    )


def by_input_row(model: Model, columns: dict[str, Any]) -> GeoDataFrame:
    """Spread values of the fitted rows over the training data: NaN, or False, in the rows that were left out."""
    spread = {}
    for name, values in columns.items():
        spread[name] = np.full(len(model._used), False if values.dtype == bool else np.nan)
        spread[name][model._used] = values
    geometry = model._data.geometry
    name = "geometry" if geometry.name in spread else geometry.name
    return GeoDataFrame(pd.DataFrame(spread | {name: geometry.array.copy()}, geometry.index.copy()), geometry=name)


def _residual(kind: str, rows: Rows, pred: Array, seed: int) -> Array:
    family, error = rows.fit.estimate.family, rows.y - pred
    if kind == "pearson":
        return error * np.sqrt(rows.weights / family.variance(pred))
    if kind == "deviance":
        return np.sign(error) * np.sqrt(rows.weights * np.maximum(family.deviance(rows.y, pred), 0))
    return error if kind == "response" else rows.quantile_residuals(seed)
