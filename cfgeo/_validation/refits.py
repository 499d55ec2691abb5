"""Predict each fold from a model that was fitted without it, in this process or on Dask."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core.arrays import Array
from cfgeo._fit.areas.fitting import refit_zones
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.fitting import refit
from cfgeo._progress import bar
from cfgeo._validation.folds import Positions
from cfgeo._validation.held_out import Forecast, forecasts, zone_forecasts
from cfgeo.errors import InputError, message_of

SHOWN = ("pred", "link", "link_sd", "obs_lower", "obs_upper", "pit")  # the columns that the caller sees

Columns = dict[str, Array]


def predict_folds(
    fitted: Fitted, fold: Positions, labels: pd.Index, level: float, seed: int, client: Any, progress: bool | None
) -> tuple[Columns, Columns]:
    """Our columns and the plain GLM's, for every fitted row. If some are in no fold, all folds are held out at once."""
    jobs = [(np.flatnonzero(fold == k), str(label), level, [seed, k]) for k, label in enumerate(labels)]
    if (fold < 0).any():
        jobs = [(np.flatnonzero(fold >= 0), f"{labels[0]} and the later times", level, [seed, 0])]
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
                        whole.setdefault(name, np.full(len(fold), np.nan))[job[0]] = values
                advance(1)
    finally:
        if futures:
            client.cancel(futures)
    return merged


def _one_fold(fitted: Fitted, held: Positions, label: str, level: float, seed: list[int]) -> tuple[Columns, Columns]:
    problem = fitted.problem
    positions = np.flatnonzero(fitted.used)
    try:
        kept = np.delete(positions, held)
        without = refit(fitted, kept) if fitted.zones is None else refit_zones(fitted, fitted.zones, kept)
    except InputError as error:
        raise InputError(f"The model cannot be fitted without fold {label}. " + message_of(error)) from error
    y = problem.y[held]

    def columns(forecast: Forecast) -> Columns:
        predictive = forecast.predictive
        lower, upper = predictive.quantiles([(1 - level) / 2, (1 + level) / 2])
        pit = predictive.randomised_pit(y, np.random.default_rng(seed))
        values = (forecast.pred, forecast.link, forecast.sd, lower, upper, pit, predictive.crps(y))
        return dict(zip((*SHOWN, "crps"), values, strict=True))

    if fitted.zones is None:
        ours, plain = forecasts(without, problem.xy[held], fitted.data.iloc[positions[held]], problem.weights[held])
    else:
        ours, plain = zone_forecasts(without, fitted.zones.cutter, positions[held], problem.weights[held])
    return columns(ours), columns(plain)
