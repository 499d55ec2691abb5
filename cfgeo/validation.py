"""`cfgeo.cross_validate`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._api.fit import fit
from cfgeo._core.engine import check_seed
from cfgeo._core.families import Array
from cfgeo._core.glm import quadratic_form
from cfgeo._core.predict import check_level, predict
from cfgeo._core.predictive import Predictive
from cfgeo._core.scatter import Scatter
from cfgeo._core.types import Noise
from cfgeo._model import Model
from cfgeo._progress import bar
from cfgeo.diagnostics.folds import Positions, assign_folds
from cfgeo.diagnostics.scores import score_table
from cfgeo.diagnostics.tables import by_input_row
from cfgeo.errors import InputError, warn

_SHOWN = ("pred", "link", "link_sd", "obs_lower", "obs_upper", "pit")

Columns = dict[str, Array]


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
        return f"<p>{self.description}</p>{table}"


def cross_validate(
    data: Any,
    formula: str | None = None,
    family: str | None = None,
    *,
    folds: Any = 5,
    blocks: bool | float = False,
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
            Rows at one site always share a fold, unless your own labels part them.
        blocks: False for random folds, which measure interpolation between sites. For folds of whole square blocks,
            which measure prediction into gaps: their side in metres, or True for about five blocks a fold.
        level: The probability of the intervals whose `coverage` is scored.
        seed: Fixes the folds and the randomised quantiles.
        client: A `dask.distributed.Client` to run the folds on. The result is the same.
        progress: Whether to show a progress bar; by default, only on long work.
        **settings: Other keywords of `cfgeo.fit`, with data only.

    Examples:
        >>> import cfgeo
        >>> result = cfgeo.cross_validate(cfgeo.simulate("coarse", 500), "y ~ x1 + x2", "poisson", folds=3)
        >>> bool(result.scores.deviance["cfgeo"] < result.scores.deviance["glm"])
        True
    """
    level, seed = check_level(level), check_seed(seed)
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    model = _model(data, formula, family, seed, settings)
    fold, labels, description = assign_folds(model, folds, blocks, seed)
    ours, plain = _run(model, fold, labels, level, seed, client, progress)
    scored = ~np.isnan(ours["pred"])
    if not scored.any():
        raise InputError("No row could be predicted: each fold's categories occur in no other fold. Use other folds.")
    if not scored.all():
        warn(f"{(~scored).sum():,} rows are not scored: their category, or their value, is unknown to the other folds.")

    def scores(rows: Any) -> pd.DataFrame:
        return score_table(model, {"cfgeo": ours, "glm": plain}, rows & scored, level)

    by_fold = pd.concat([scores(fold == k) for k in range(len(labels))], keys=labels, names=["fold"])
    columns = {"observed": model._problem.y, **{name: ours[name] for name in _SHOWN}, "glm_pred": plain["pred"]}
    predictions, codes = by_input_row(model, columns), np.full(len(model._used), -1)
    codes[model._used] = fold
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


def _run(
    model: Model, fold: Positions, labels: pd.Index, level: float, seed: int, client: Any, progress: bool | None
) -> tuple[Columns, Columns]:
    """Our columns and the plain GLM's, for every fitted row."""
    jobs = [(np.flatnonzero(fold == k), str(label), level, [seed, k]) for k, label in enumerate(labels)]
    futures = []
    if client is not None:  # a worker runs one task on each of its threads
        alone = replace(model._fit, options=replace(model._fit.options, threads=model._fit.options.threads or 1))
        shared = client.scatter(replace(model, _fit=alone), broadcast=True, hash=False)
        futures = [client.submit(_one_fold, shared, *job, pure=False) for job in jobs]
    merged: tuple[Columns, Columns] = ({}, {})
    try:
        with bar(len(jobs), "Cross-validating", progress) as advance:
            for k, job in enumerate(jobs):
                for whole, part in zip(merged, futures[k].result() if futures else _one_fold(model, *job), strict=True):
                    for name, values in part.items():
                        whole.setdefault(name, np.empty(len(fold)))[job[0]] = values
                advance(1)
    finally:
        if futures:
            client.cancel(futures)
    return merged


def _one_fold(model: Model, held: Positions, label: str, level: float, seed: list[int]) -> tuple[Columns, Columns]:
    problem, positions = model._problem, np.flatnonzero(model._used)
    try:
        refit = model._refit(np.delete(positions, held))
    except InputError as error:
        raise InputError(f"The model cannot be fitted without fold {label}. {error}") from error
    fit, glm = refit._fit, refit._fit.glm
    design, _ = refit._predictor.inputs(model._data.iloc[positions[held]], "nodata")
    offset, y, weights = problem.offset[held], problem.y[held], problem.weights[held]

    def columns(pred: Array, link: Array, sd: Array, scatter: Scatter) -> Columns:
        predictive = Predictive(scatter, link, sd, weights)
        lower, upper = predictive.quantiles([(1 - level) / 2, (1 + level) / 2])
        pit, crps = predictive.randomised_pit(y, np.random.default_rng(seed)), predictive.crps(y)
        return dict(zip((*_SHOWN, "crps"), (pred, link, sd, lower, upper, pit, crps), strict=True))

    ours = predict(
        fit, problem.xy[held], design, offset, columns=("pred", "link", "link_sd"), threads=fit.options.threads
    )
    link, sd = design @ glm.beta + offset, np.sqrt(quadratic_form(design, glm.cov))
    return (
        columns(ours["pred"], ours["link"], ours["link_sd"], fit.scatter),
        columns(glm.family.link.inverse(link), link, sd, Scatter(glm.family, Noise(glm.dispersion), fit.support)),
    )
