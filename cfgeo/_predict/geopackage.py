"""A model's predictions for its own rows, as a GeoPackage."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from cfgeo._fit.fitted import Fitted
from cfgeo._io.atomic import PathLike, expanded
from cfgeo._io.write import gpkg
from cfgeo._predict.framing import in_frames
from cfgeo._predict.rows import predict_rows
from cfgeo._report.tables import output_metadata, result_tables

_LAYER = "predictions"


def write_predictions(
    fitted: Fitted,
    path: PathLike,
    *,
    layer: str,
    level: float,
    breaks: Sequence[float] | None,
    exceed: float | None,
) -> Path:
    """The input rows beside their predictions, styled, with the tables of the fit."""
    gpkg.check_target(path, layer)
    predicted = predict_rows(fitted, level=level, breaks=breaks, exceed=exceed)
    results = pd.DataFrame(predicted.drop(columns=predicted.active_geometry_name))
    features, metadata, _ = in_frames(fitted.time, fitted.data, results, output_metadata(fitted, level, breaks, exceed))
    tables = gpkg.table_names(layer, _LAYER, result_tables(fitted))
    gpkg.write_gpkg(path, layer, features, list(results.columns), tables, metadata)
    return expanded(path)
