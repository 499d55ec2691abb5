"""Scores of out-of-fold predictions."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._fit.fitted import Fitted

SCORES = ("deviance", "mae", "rmse", "crps", "auc", "coverage")


def score_table(
    fitted: Fitted, predictions: dict[str, dict[str, Array]], rows: NDArray[np.bool_], level: float
) -> pd.DataFrame:
    """A row of scores for each set of `pred`, `crps` and `pit`, over some of the model's fitted rows.

    The deviance is the mean over rows of the weighted deviance, as in `Model.scales`. MAE, RMSE and CRPS are weighted
    means. Coverage counts every row once, by its randomised quantile, so that whole-numbered limits do not inflate it.
    """
    family = fitted.row_family
    y = fitted.problem.y[rows]
    weights = fitted.problem.weights[rows]

    def scores(pred: Array, crps: Array, pit: Array) -> list[Any]:
        return [
            np.mean(weights * family.deviance(y, pred)),
            np.average(np.abs(y - pred), weights=weights),
            np.sqrt(np.average((y - pred) ** 2, weights=weights)),
            np.average(crps, weights=weights),
            _auc(weights * y, weights * (1 - y), pred) if family.is_proportion else np.nan,
            np.mean(np.abs(pit - 0.5) <= level / 2),
        ]

    table = [
        scores(*(columns[name][rows] for name in ("pred", "crps", "pit"))) if len(y) else [np.nan] * len(SCORES)
        for columns in predictions.values()
    ]
    return pd.DataFrame(table, pd.Index(list(predictions), name="model"), SCORES)


def _auc(successes: Array, failures: Array, pred: Array) -> float:
    """The chance that a success is ranked above a failure; NaN without both."""
    from sklearn.metrics import roc_auc_score

    if not (successes.any() and failures.any()):
        return np.nan
    outcome = np.repeat([1, 0], len(pred))
    return float(roc_auc_score(outcome, np.tile(pred, 2), sample_weight=np.concatenate([successes, failures])))
