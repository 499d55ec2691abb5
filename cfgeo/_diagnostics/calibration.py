"""Observed against predicted means."""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core.predict import check_level
from cfgeo._diagnostics.out_of_fold import out_of_fold_positions, predicted_rows
from cfgeo._fit.fitted import Fitted
from cfgeo.errors import InputError


def calibration_table(fitted: Fitted, bins: int = 10, *, level: float = 0.95) -> pd.DataFrame:
    """A row per group of out-of-fold rows, as `cfgeo.diagnostics.calibration` describes."""
    if not isinstance(bins, Integral) or bins < 1:
        raise InputError(f"bins must be a whole number, 1 or more, not {bins!r}.")
    rows, z = predicted_rows(fitted, out_of_fold_positions(fitted)), special.ndtri((1 + check_level(level)) / 2)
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
