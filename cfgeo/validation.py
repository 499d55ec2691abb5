"""`cfgeo.cross_validate`."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._api.fit import fit
from cfgeo._core.columns import check_level
from cfgeo._core.engine import check_seed
from cfgeo._model import Model, fitted_of
from cfgeo._validation.folds import assign_folds, scored_rows
from cfgeo._validation.refits import SHOWN, predict_folds
from cfgeo._validation.scores import score_table
from cfgeo.errors import InputError

__all__ = ["CrossValidation", "cross_validate"]


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes:
        scores: The rows `cfgeo` and `glm`; the columns `deviance`, `mae`, `rmse`, `crps`, `auc` and `coverage`.
        fold_scores: The same for each fold.
        predictions: For each training row: `fold`, `observed`, and the out-of-fold `pred`, `link`, `link_sd`,
            `obs_lower`, `obs_upper`, `pit` (the randomised probability of a smaller response) and `glm_pred`.
        description: How the folds were made.
    """

    scores: pd.DataFrame
    fold_scores: pd.DataFrame
    predictions: GeoDataFrame
    description: str

    def __repr__(self) -> str:
        return f"{self.description}\n{self.scores.dropna(axis=1, how='all').to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.scores.dropna(axis=1, how="all").to_html(float_format="{:.4g}".format)
        return f"<p>{escape(self.description)}</p>{table}"


def cross_validate(
    data: Any,
    formula: str | None = None,
    family: str | None = None,
    *,
    folds: Any = 5,
    blocks: bool | float = False,
    groups: Any = None,
    last: float | None = None,
    level: float = 0.95,
    seed: int = 0,
    client: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> CrossValidation:
    """Refit without each fold in turn, and score the predictions for it beside the plain GLM's.

    Args:
        data: A fitted `Model`, whose rows and settings are used; or data as in `cfgeo.fit`.
        formula: As in `cfgeo.fit`, with data only.
        family: As in `cfgeo.fit`, with data only.
        folds: The number of folds; or your own fold labels, as a column name or one label per row.
            Rows at one site always share a fold, unless your own labels or groups part them.
        blocks: False for random folds, which measure interpolation between sites. For folds of whole square blocks,
            which measure prediction into gaps: their side in metres, or True for about five blocks a fold.
        groups: For folds of whole groups, which measure prediction for a new group: a column name, or one label per
            row. The formula need not have a term for them.
        last: For a model in time, in place of folds: forecast this many of the last times from the earlier ones, and
            score each as a fold. Below 1, it is the share of the rows to hold out, the latest, as one fold.
        level: The probability of the intervals whose `coverage` is scored.
        seed: Fixes the folds and the randomised quantiles.
        client: A `dask.distributed.Client` to run the folds on. The result is the same.
        progress: Whether to show a progress bar; by default, only on long work.
        **settings: Other keywords of `cfgeo.fit`, with data only.

    Returns:
        A `CrossValidation`: the scores, in all and by fold, and each row's out-of-fold prediction.

    Raises:
        InputError: If an argument is invalid, there are fewer sites, blocks or groups than folds, the model cannot
            be fitted without some fold, or no row can be predicted; and, given data, as `cfgeo.fit` does.

    Examples:
        >>> import cfgeo
        >>> result = cfgeo.cross_validate(cfgeo.simulate("coarse", 500), "y ~ x1 + x2", "poisson", folds=3)
        >>> bool(result.scores.deviance["cfgeo"] < result.scores.deviance["glm"])
        True
    """
    level = check_level(level)
    seed = check_seed(seed)
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    fitted = fitted_of(_model(data, formula, family, seed, settings))
    fold, labels, description = assign_folds(fitted, folds, blocks, seed, groups, last)
    ours, plain = predict_folds(fitted, fold, labels, level, seed, client, progress)
    scored = scored_rows([ours["pred"]], fold)

    def scores(rows: Any) -> pd.DataFrame:
        return score_table(fitted, {"cfgeo": ours, "glm": plain}, rows & scored, level)

    by_fold = pd.concat([scores(fold == k) for k in range(len(labels))], keys=labels, names=["fold"])
    columns = {"observed": fitted.problem.y, **{name: ours[name] for name in SHOWN}, "glm_pred": plain["pred"]}
    predictions = fitted.by_input_row(columns)
    codes = np.full(len(fitted.used), -1)
    codes[fitted.used] = fold
    predictions.insert(0, "fold", labels.array.take(codes, allow_fill=True))
    return CrossValidation(scores(scored), by_fold, predictions, f"{description}; {100 * level:g} % intervals")


def _model(data: Any, formula: str | None, family: str | None, seed: int, settings: dict[str, Any]) -> Model:
    if isinstance(data, Model):
        if formula is not None or family is not None or settings:
            raise InputError("A fitted model brings its own formula and settings. To change them, pass the data.")
        return data
    if formula is None:
        raise InputError('cross_validate needs a fitted model, or data and a formula such as "cases ~ pop".')
    return fit(data, formula, family or "gaussian", seed=seed, **settings)
