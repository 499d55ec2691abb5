"""Estimators for scikit-learn pipelines and model selection."""

from cfgeo.sklearn.estimators import SpatialClassifier, SpatialRegressor
from cfgeo.sklearn.features import ScaleFeatures

__all__ = ["ScaleFeatures", "SpatialClassifier", "SpatialRegressor"]
