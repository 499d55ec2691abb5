"""Predictions for the rows of a table."""

from collections.abc import Sequence
from typing import Any

from geopandas import GeoDataFrame

from cfgeo._fit.fitted import Fitted
from cfgeo._fit.inputs import spatial_table, with_covariates
from cfgeo._fit.opening import opened
from cfgeo._predict.areas.zone_rows import predict_zones
from cfgeo._predict.beside import Keep, kept_names, with_kept
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.layer_names import Layers
from cfgeo._predict.partitions import predict_partitions
from cfgeo._predict.provenance import describe
from cfgeo._report.tables import output_metadata
from cfgeo.errors import InputError


def predict_rows(
    fitted: Fitted,
    data: Any = None,
    *,
    level: float = 0.95,
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
    keep: Keep = False,
    covariates: Any = None,
    layer: str | None = None,
    layers: Layers = None,
    threads: int | None = None,
) -> GeoDataFrame:
    """See `Model.predict`."""
    predictor = predictor_of(fitted)
    predictor.warn_if_empty_band(breaks)
    keywords: dict[str, Any] = {"level": level, "breaks": breaks, "exceed": exceed, "threads": threads}
    keywords["columns"] = predictor.layer_names(layers, breaks, exceed)
    if hasattr(data, "map_partitions"):
        return predict_partitions(fitted, data, covariates=covariates, keep=keep, **keywords)
    if data is None and fitted.zones is not None:
        if covariates is not None:
            raise InputError("The zones are predicted from their fitted units. For other covariates, pass units too.")
        result = with_kept(fitted.data, predict_zones(fitted, fitted.zones, **keywords), keep)
    elif data is None:  # a row that was left out may hold a category of its own
        rows = rows_to_predict(fitted, None, covariates)
        result = with_kept(rows, predictor.frame(rows, unseen="nodata", weights=fitted.weights, **keywords), keep)
    else:
        with opened(data, _wanted(fitted) + kept_names(keep), layer) as table:
            rows = rows_to_predict(fitted, table, covariates)
            result = with_kept(rows, predictor.frame(rows, check_places=True, **keywords), keep)
    describe(result, keywords["columns"], output_metadata(fitted, level, breaks, exceed))
    return result


def rows_to_predict(fitted: Fitted, data: Any, covariates: Any) -> GeoDataFrame:
    """`data`, or else the input rows, with their covariates."""
    formula = fitted.formula
    table = fitted.data if data is None else spatial_table(data, _wanted(fitted))
    return with_covariates(table, covariates, formula.variables, formula.source_levels, formula.parsed)


def _wanted(fitted: Fitted) -> list[str]:
    """The columns that prediction uses if they are there."""
    named = (fitted.weights_column, fitted.time and fitted.time.column)
    return fitted.formula.parsed.all_variables + [name for name in named if name]
