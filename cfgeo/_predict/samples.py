"""Joint draws of the mean response, row by row."""

from contextlib import closing
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from cfgeo._core import engine
from cfgeo._core.methods import only_by_default
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.support.state import Areas
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._predict.factors import Product
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.rows import rows_to_predict
from cfgeo._progress import bar
from cfgeo.errors import InputError

MAX_VALUES = 250_000_000  # rows times draws: 2 GB


def sample(fitted: Fitted, data: Any, draws: int, seed: int, covariates: Any, progress: bool | None) -> pd.DataFrame:
    """See `Model.sample`."""
    if fitted.fit.options.method == "holdout":
        raise only_by_default("Sampling from the posterior")
    if isinstance(data, Integral):
        raise InputError(
            f"The first argument of sample is the data. For the training rows, write sample(draws={data})."
        )
    seed = engine.check_seed(seed)
    table = fitted.data if data is None and fitted.zones else rows_to_predict(fitted, data, covariates)
    if not isinstance(draws, Integral) or not 1 <= draws <= MAX_VALUES // max(len(table), 1):
        raise InputError(
            f"draws must be a whole number of at least 1, and rows times draws at most {MAX_VALUES:,}; there are "
            f"{len(table):,} rows and draws={draws!r}. For sums by zone, use aggregate."
        )
    predictor = predictor_of(fitted)
    xy = site_coordinates(table.geometry, fitted.crs)
    if data is None and fitted.zones is not None:
        return _sample_zones(fitted, fitted.zones, int(draws), seed, covariates, progress)
    product = Product.of(fitted, xy, table, "nodata" if data is None else "raise")
    predictor.warn_if_outside(table, table.index)
    predictor.warn_of_places(xy, product.field_sd, table.index)

    known = ~np.isnan(product.pred) & ~product.unexposed
    out = np.full((len(table), int(draws)), np.nan)
    out[product.unexposed] = 0.0
    if known.any():
        product = product.take(known)
        done = 0
        with closing(product.errors(seed, int(draws))) as source, bar(int(draws), "Sampling", progress) as advance:
            while done < draws:
                means = product.mean([errors[:, : draws - done] for errors in next(source)])
                out[known, done : done + means.shape[1]] = means
                done += means.shape[1]
                advance(means.shape[1])
    return pd.DataFrame(out, table.index.copy(), pd.RangeIndex(int(draws), name="draw"), copy=False)


def _sample_zones(
    fitted: Fitted, areas: Areas, draws: int, seed: int, covariates: Any, progress: bool | None
) -> pd.DataFrame:
    """Of the fitted zones."""
    assert areas.estimate is not None
    if covariates is not None:
        raise InputError("The zones are predicted from their fitted units. For other covariates, pass units too.")
    out = np.full((len(areas.used), draws), np.nan)
    source = areas.errors(fitted.fit, None, seed, draws)
    done = 0
    with closing(source), bar(draws, "Sampling", progress) as advance:
        while done < draws:
            errors = next(source)[:, : draws - done]
            means = fitted.family.link.inverse(areas.estimate.link[:, None] + errors)
            out[areas.used, done : done + means.shape[1]] = means
            done += means.shape[1]
            advance(means.shape[1])
    return pd.DataFrame(out, fitted.data.index.copy(), pd.RangeIndex(draws, name="draw"), copy=False)
