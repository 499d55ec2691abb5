"""A model's predictions for its own rows as a GeoPackage, and for the partitions of a Dask frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._core.predict import check_breaks
from cfgeo._fit.tables import spatial_table, with_covariates
from cfgeo._io.atomic import PathLike
from cfgeo._io.write import gpkg
from cfgeo._predict import cluster
from cfgeo._predict.rows import Predictor
from cfgeo._version import __version__

if TYPE_CHECKING:
    from cfgeo._model import Model

_LAYER = "predictions"


def model_to_gpkg(
    model: Model,
    path: PathLike,
    *,
    layer: str = _LAYER,
    level: float = 0.95,
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
) -> Path:
    """See `Model.to_gpkg`."""
    gpkg.check_target(path, layer)
    predicted = model.predict(level=level, breaks=breaks, exceed=exceed)
    results = pd.DataFrame(predicted.drop(columns=predicted.active_geometry_name))
    features = gpkg.side_by_side(model._data, results)
    tables = gpkg.table_names(layer, _LAYER, result_tables(model))
    gpkg.write_gpkg(path, layer, features, list(results.columns), tables, describe(model, level, breaks, exceed))
    return Path(path)


def describe(model: Model, level: float, breaks: Sequence[float] | None, exceed: float | None) -> dict[str, str]:
    """The metadata that every output carries."""
    edges = sorted(check_breaks(breaks) or (model.default_break,))
    return {
        "formula": model.formula,
        "family": model.family,
        "link": model.link,
        "method": model._fit.options.method,
        "level": f"{level:g}",
        "breaks": ", ".join(f"{edge:.10g}" for edge in edges),
        **({} if exceed is None else {"exceed": f"{exceed:.10g}"}),
        "cfgeo_version": __version__,
    }


def result_tables(model: Model) -> dict[str, pd.DataFrame]:
    """The tables that go into a GeoPackage beside the features."""
    return {"coefficients": model.coefficients.rename_axis("term").reset_index(), "scales": model.scales}


def predict_partitions(model: Model, frame: Any, *, covariates: Any = None, **keywords: Any) -> Any:
    """`Model.predict` for each partition of a dask-geopandas frame, lazily. The model is in the graph once."""
    keywords["threads"] = keywords.get("threads") or 1  # Dask's own threads share the cores
    job = _PartitionJob(model._predictor, covariates, keywords)
    meta = job(frame._meta)  # no rows, but it finds a missing column or a bad keyword now
    predicted = frame.map_partitions(_predict_partition, cluster.shared(job), meta=meta)
    predicted.spatial_partitions = frame.spatial_partitions
    return predicted


@dataclass(frozen=True, eq=False)
class _PartitionJob:
    predictor: Predictor
    covariates: Any
    keywords: dict[str, Any]

    def __call__(self, rows: GeoDataFrame) -> GeoDataFrame:
        formula = self.predictor.formula
        rows = with_covariates(spatial_table(rows), self.covariates, formula.variables, formula.categorical)
        return self.predictor.frame(rows, **self.keywords)


def _predict_partition(rows: GeoDataFrame, job: _PartitionJob) -> GeoDataFrame:
    return job(rows)
