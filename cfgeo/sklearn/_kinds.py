"""`X` holds its sites as geometry or as two columns of numbers, and must do so in the same way after the fit."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas.array import GeometryDtype

from cfgeo._core.arrays import Array
from cfgeo.errors import InputError, some, warn


def geometry_position(X: Any) -> int | None:
    """Which column of `X` is its geometry, if any.

    Raises:
        InputError: If there are several, or if shapes stand in an ordinary column or array, where they have no CRS.
    """
    types = list(X.dtypes) if isinstance(X, pd.DataFrame) else []
    positions = [j for j, dtype in enumerate(types) if isinstance(dtype, GeometryDtype)]
    if len(positions) > 1:
        raise InputError(f"X has several geometry columns: {some(X.columns[positions])}. Keep only that of the sites.")
    if _holds_bare_shapes(X):
        raise InputError(
            "X holds shapes outside a geometry column, so they have no CRS. Pass a GeoDataFrame, and not its values; "
            "in a pipeline, pass coordinates as two columns of numbers."
        )
    return positions[0] if positions else None


def check_same_kind(fitted: int | None, given: int | None) -> None:
    """Refuse an `X` whose geometry is not where that of the fit was. None stands for no geometry."""
    if fitted == given:
        return
    if fitted is None:
        raise InputError(
            "X has a geometry column, but the estimator was fitted with coordinates as two columns of numbers. "
            "Give the same columns as in the fit, or fit to a GeoDataFrame."
        )
    if given is None:
        raise InputError(
            "X has no geometry column, but the estimator was fitted with one. Give a GeoDataFrame with the same "
            "columns as in the fit, or fit to coordinates as two columns of numbers."
        )
    raise InputError(f"The geometry is column {given} of X, and was column {fitted} in the fit. Give the same columns.")


def warn_if_elsewhere(xy: Array, box: Array) -> None:
    """Numbers carry no CRS, so other units or swapped columns show only as distance from the fitted sites' `box`."""
    low, high = box
    outside = np.linalg.norm(xy - np.clip(xy, low, high), axis=1)
    if len(xy) and outside.min() > np.linalg.norm(high - low):
        warn(
            "Every site of X lies far outside the fitted ones, where the field is about 0. Check that the coordinates "
            "are in the same columns, units and CRS as in the fit."
        )


def _holds_bare_shapes(X: Any) -> bool:
    """Judged by the first row, which costs nothing on a large table."""
    if isinstance(X, pd.DataFrame | pd.Series):
        X = pd.DataFrame(X).iloc[:1]
        X = X.loc[:, [dtype == np.dtype(object) for dtype in X.dtypes]].to_numpy(object)
    if not isinstance(X, list | tuple | np.ndarray) or getattr(X, "ndim", 1) == 0:
        return False
    return any(isinstance(cell, shapely.Geometry) for cell in np.array(X[:1], dtype=object).flat)
