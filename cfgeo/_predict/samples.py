"""Joint draws of the mean response, row by row."""

from contextlib import closing
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core import engine
from cfgeo._core.methods import only_by_default
from cfgeo._core.moments import bounded_sd
from cfgeo._core.predict import predict
from cfgeo._core.types import take_rows
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.requests import term_inputs
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._predict.predictor import Predictor
from cfgeo._predict.rows import rows_to_predict
from cfgeo._progress import bar
from cfgeo.errors import InputError

MAX_VALUES = 250_000_000  # rows times draws: 2 GB

_TINY = 1e-300  # keeps 0 / 0 at 0


def sample(fitted: Fitted, data: Any, draws: int, seed: int, covariates: Any, progress: bool | None) -> pd.DataFrame:
    """See `Model.sample`."""
    if fitted.fit.options.method == "holdout":
        raise only_by_default("Sampling from the posterior")
    if isinstance(data, Integral):
        raise InputError(
            f"The first argument of sample is the data. For the training rows, write sample(draws={data})."
        )
    seed = engine.check_seed(seed)
    table = rows_to_predict(fitted, data, covariates)
    if not isinstance(draws, Integral) or not 1 <= draws <= MAX_VALUES // max(len(table), 1):
        raise InputError(
            f"draws must be a whole number of at least 1, and rows times draws at most {MAX_VALUES:,}; there are "
            f"{len(table):,} rows and draws={draws!r}. For sums by zone, use aggregate."
        )
    predictor = Predictor.of(fitted)
    xy = site_coordinates(table.geometry, fitted.crs)
    design, offset = predictor.inputs(table, "nodata" if data is None else "raise")
    inputs = term_inputs(fitted.formula, table)
    centre = predict(fitted.fit, xy, design, offset, inputs=inputs, columns=("link", "link_sd", "field_sd"))
    predictor.warn_if_outside(table, table.index)
    predictor.warn_of_places(xy, centre["field_sd"], table.index)

    known = np.isfinite(centre["link"])
    out = np.full((len(table), int(draws)), np.nan)
    if offset is not None:
        out[offset == -np.inf] = 0.0
    if known.any():
        link = centre["link"][known, None]
        sd = centre["link_sd"][known, None]
        function = fitted.fit.mean_link
        damping = bounded_sd(function, sd) / np.maximum(sd, _TINY)
        inputs = take_rows(inputs, np.flatnonzero(known))
        source = engine.link_draws(
            fitted.fit, fitted.problem, xy[known], design[known], inputs=inputs, seed=seed, batches=int(draws)
        )
        done = 0
        with closing(source), bar(int(draws), "Sampling", progress) as advance:  # type: ignore[type-var]
            while done < draws:
                errors = next(source)[:, : draws - done]
                out[known, done : done + errors.shape[1]] = function.inverse(link + damping * errors)
                done += errors.shape[1]
                advance(errors.shape[1])
    return pd.DataFrame(out, table.index.copy(), pd.RangeIndex(int(draws), name="draw"), copy=False)
