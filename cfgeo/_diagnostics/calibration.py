"""Observed against predicted means."""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core.columns import check_level
from cfgeo._diagnostics.hurdle_rows import rows_of
from cfgeo._diagnostics.out_of_fold import out_of_fold_positions
from cfgeo._fit.fitted import Fitted
from cfgeo.errors import InputError


def calibration_table(fitted: Fitted, bins: int = 10, *, level: float = 0.95) -> pd.DataFrame:
    """A row per group of out-of-fold rows, as `cfgeo.diagnostics.calibration` describes."""
    if not isinstance(bins, Integral) or bins < 1:
        raise InputError(f"bins must be a whole number, 1 or more, not {bins!r}.")
    rows = rows_of(fitted, out_of_fold_positions(fitted.factors[0]))
    z = special.ndtri((1 + check_level(level)) / 2)
    pred = rows.moments()[0]
    variance = rows.variance()
    group = np.empty(len(pred), np.int64)
    group[np.argsort(pred, kind="stable")] = np.arange(len(pred)) * min(bins, len(pred)) // len(pred)
    share = rows.weights / np.bincount(group, rows.weights)[group]
    predicted = np.bincount(group, share * pred)
    half = z * np.sqrt(np.bincount(group, share**2 * variance))
    least, most = fitted.family.mean_range
    table = {"rows": np.bincount(group), "predicted": predicted, "observed": np.bincount(group, share * rows.y)}
    return pd.DataFrame(
        table | {"lower": np.maximum(predicted - half, least), "upper": np.minimum(predicted + half, most)}
    )
