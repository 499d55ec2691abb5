"""Predictions for the partitions of a Dask frame."""

from dataclasses import dataclass
from typing import Any

from geopandas import GeoDataFrame

from cfgeo._fit.fitted import Fitted
from cfgeo._fit.inputs import spatial_table, with_covariates
from cfgeo._predict import cluster
from cfgeo._predict.predictor import Predictor


def predict_partitions(fitted: Fitted, frame: Any, *, covariates: Any = None, **keywords: Any) -> Any:
    """`Model.predict` for each partition of a dask-geopandas frame, lazily. The model is in the graph once."""
    keywords["threads"] = keywords.get("threads") or 1  # Dask's own threads share the cores
    job = _PartitionJob(Predictor.of(fitted), covariates, keywords)
    empty = cluster.optional("dask.dataframe.utils").make_meta(frame)
    meta = job(empty)  # no rows, but it finds a missing column or a bad keyword now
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
