"""Predict each fold from a model that was fitted without it, in this process or on Dask."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core.arrays import Array
from cfgeo._core.families import Noise
from cfgeo._core.glm import quadratic_form
from cfgeo._core.observation import ObservationModel
from cfgeo._core.predict import predict
from cfgeo._core.predictive import Predictive
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.fitting import refit
from cfgeo._fit.requests import term_inputs
from cfgeo._predict.predictor import Predictor
from cfgeo._progress import bar
from cfgeo._validation.folds import Positions
from cfgeo.errors import InputError

SHOWN = ("pred", "link", "link_sd", "obs_lower", "obs_upper", "pit")  # the columns that the caller sees

Columns = dict[str, Array]


def predict_folds(
    fitted: Fitted, fold: Positions, labels: pd.Index, level: float, seed: int, client: Any, progress: bool | None
) -> tuple[Columns, Columns]:
    """Our columns and the plain GLM's, for every fitted row."""
    jobs = [(np.flatnonzero(fold == k), str(label), level, [seed, k]) for k, label in enumerate(labels)]
    futures = []
    if client is not None:  # a worker runs one task on each of its threads
        alone = replace(fitted.fit, options=replace(fitted.fit.options, threads=fitted.fit.options.threads or 1))
        shared = client.scatter(replace(fitted, fit=alone), broadcast=True, hash=False)
        futures = [client.submit(_one_fold, shared, *job, pure=False) for job in jobs]
    merged: tuple[Columns, Columns] = ({}, {})
    try:
        with bar(len(jobs), "Cross-validating", progress) as advance:
            for k, job in enumerate(jobs):
                for whole, part in zip(
                    merged, futures[k].result() if futures else _one_fold(fitted, *job), strict=True
                ):
                    for name, values in part.items():
                        whole.setdefault(name, np.empty(len(fold)))[job[0]] = values
                advance(1)
    finally:
        if futures:
            client.cancel(futures)
    return merged


def _one_fold(fitted: Fitted, held: Positions, label: str, level: float, seed: list[int]) -> tuple[Columns, Columns]:
    problem = fitted.problem
    positions = np.flatnonzero(fitted.used)
    try:
        without = refit(fitted, np.delete(positions, held))
    except InputError as error:
        raise InputError(f"The model cannot be fitted without fold {label}. {error}") from error
    fit = without.fit
    glm = without.fit.glm
    table = fitted.data.iloc[positions[held]]
    design, _ = Predictor.of(without).inputs(table, "nodata")
    inputs = term_inputs(without.formula, table)
    offset = problem.offset[held]
    y = problem.y[held]
    weights = problem.weights[held]

    def columns(pred: Array, link: Array, sd: Array, observations: ObservationModel) -> Columns:
        predictive = Predictive(observations, link, sd, weights)
        lower, upper = predictive.quantiles([(1 - level) / 2, (1 + level) / 2])
        pit = predictive.randomised_pit(y, np.random.default_rng(seed))
        crps = predictive.crps(y)
        return dict(zip((*SHOWN, "crps"), (pred, link, sd, lower, upper, pit, crps), strict=True))

    ours = predict(
        fit,
        problem.xy[held],
        design,
        offset,
        inputs=inputs,
        columns=("pred", "link", "link_sd"),
        threads=fit.options.threads,
    )
    link = design @ glm.beta + offset
    sd = np.sqrt(quadratic_form(design, glm.cov))
    return (
        columns(ours["pred"], ours["link"], ours["link_sd"], fit.observations),
        columns(
            glm.family.link.inverse(link), link, sd, ObservationModel(glm.family, Noise(glm.dispersion), fit.support)
        ),
    )
