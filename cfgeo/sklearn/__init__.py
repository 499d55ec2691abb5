"""Estimators for scikit-learn pipelines and model selection."""

from cfgeo.sklearn._estimators import SpatialClassifier, SpatialRegressor
from cfgeo.sklearn._features import ScaleFeatures

__all__ = ["ScaleFeatures", "SpatialClassifier", "SpatialRegressor"]
