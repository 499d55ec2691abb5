"""Predictions for the partitions of a Dask frame."""

from dataclasses import dataclass, replace
from typing import Any

from geopandas import GeoDataFrame

from cfgeo._covariates.roles import Roles
from cfgeo._covariates.sources import Source, find_sources
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.inputs import spatial_table, with_sources
from cfgeo._predict import cluster
from cfgeo._predict.beside import Keep, with_kept
from cfgeo._predict.hurdle import predictor_of
from cfgeo._predict.notes import PerProcess
from cfgeo._predict.predictor import Predictor


def predict_partitions(
    fitted: Fitted, frame: Any, *, covariates: Any = None, keep: Keep = False, **keywords: Any
) -> Any:
    """`Model.predict` for each partition of a dask-geopandas frame, lazily. The model is in the graph once."""
    keywords["threads"] = keywords.get("threads") or 1  # Dask's own threads share the cores
    roles = Roles.of(fitted.formula.parsed, fitted.formula.source_levels)
    predictor = replace(predictor_of(fitted), notices=PerProcess())
    job = _PartitionJob(predictor, find_sources(covariates, roles), roles, keywords, keep)
    empty = cluster.optional("dask.dataframe.utils").make_meta(frame)
    meta = job(empty)  # no rows, but it finds a missing column or a bad keyword now
    predicted = frame.map_partitions(_predict_partition, cluster.shared(job), meta=meta)
    predicted.spatial_partitions = frame.spatial_partitions
    return predicted


@dataclass(frozen=True, eq=False)
class _PartitionJob:
    predictor: Predictor
    sources: dict[str, Source]
    roles: Roles
    keywords: dict[str, Any]
    keep: Keep

    def __call__(self, rows: GeoDataFrame) -> GeoDataFrame:
        rows = spatial_table(rows)
        if self.sources:  # distances are measured in the model's CRS, so that they do not depend on the partition
            rows = with_sources(rows, self.sources, self.roles, self.predictor.notices, self.predictor.crs)
        results = self.predictor.frame(rows, **self.keywords)
        with self.predictor.notices.kept():
            return with_kept(rows, results, self.keep)


def _predict_partition(rows: GeoDataFrame, job: _PartitionJob) -> GeoDataFrame:
    return job(rows)
