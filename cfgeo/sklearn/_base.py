"""What the estimators share: `X` as sites and a design, and the call to the engine."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoSeries
from geopandas.array import GeometryDtype
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from cfgeo._core import engine
from cfgeo._core.arrays import Array
from cfgeo._core.degenerate import MIN_ROWS
from cfgeo._core.families import Family
from cfgeo._core.glm import fit_glm
from cfgeo._core.types import TIME, Inputs, Options, Problem, take_rows
from cfgeo._fit.screening import independent_columns
from cfgeo._fit.timing import in_time
from cfgeo._fit.training import check_response
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._geo.crs import choose_crs, parse_crs
from cfgeo._predict.times import warn_of_times
from cfgeo.errors import InputError, name_rows, some, warn
from cfgeo.sklearn._kinds import check_same_kind, geometry_position, warn_if_elsewhere
from cfgeo.sklearn._times import TimeColumn, refuse_dates

_MAX_SEED = np.iinfo(np.int32).max  # the most that `randint` takes on every platform


class SpatialEstimator(BaseEstimator):
    coordinates: Any
    crs: Any
    method: str
    kernel: str | None
    decay: float | None
    anisotropy: bool = True  # also for an estimator that was pickled before it had these
    regional: bool = True
    time: str | int | None = None
    _time: TimeColumn | None = None
    threads: int | None
    random_state: Any

    def _problem(self, X: Any, y: Any, sample_weight: Any, family: Family) -> Problem:
        """Every row, those of weight 0 included."""
        self._time = None if self.time is None else TimeColumn.learn(X, self.time)
        xy, design, inputs = self._inputs(X, reset=True)
        check_consistent_length(xy, y)
        y = check_array(y, ensure_2d=False, dtype=np.float64, copy=True, input_name="y")
        weights = np.ones(len(y))
        if sample_weight is not None:
            weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
            if weights.shape != y.shape or (weights < 0).any() or not weights.any():
                raise InputError("sample_weight must hold one weight per row: none negative, and not all zero.")
        check_response(y, "y", family, pd.RangeIndex(len(y)))
        problem = Problem(xy, design, y, np.zeros(len(y)), weights, family)
        if self._time is None:
            return problem
        self._time = self._time.settled(inputs[TIME][weights > 0])
        return in_time(problem, inputs[TIME])

    def _fit_rows(self, problem: Problem, rows: NDArray[Any] | None = None) -> tuple[engine.Fit, list[int]]:
        """Fit to some rows, and give the design columns that were independent enough to be used."""
        rows = np.arange(len(problem.y)) if rows is None else rows
        rows = rows[problem.weights[rows] > 0]
        if len(rows) < MIN_ROWS:
            raise InputError(f"A spatial model needs at least {MIN_ROWS} rows, but n_samples={len(rows)}.")
        used = independent_columns(problem.design[rows])
        design = np.ascontiguousarray(problem.design[rows][:, used])
        part = Problem(
            problem.xy[rows], design, problem.y[rows], problem.offset[rows], problem.weights[rows], problem.family
        )
        part = replace(part, terms=problem.terms, inputs=take_rows(problem.inputs, rows))
        options = Options(
            self.method, self.kernel, self.decay, self._seed, self.threads, self.anisotropy, self.regional
        )
        try:
            return engine.fit(part, options), used
        except InputError:
            if not _is_separated(part):
                raise
        # One fold of a cross-validation must not stop the rest, so the labels get a weak prior.
        warn(
            "The covariates separate the two classes completely. The labels are shrunk slightly to keep the fit finite."
        )
        prior = len(used) / len(rows)  # one pseudo-row per coefficient
        return engine.fit(replace(part, y=(part.y + prior * part.y.mean()) / (1 + prior)), options), used

    def _fit_all(self, problem: Problem) -> None:
        state = self.random_state
        self._seed = int(state if isinstance(state, Integral) else check_random_state(state).randint(_MAX_SEED))
        self._fit, self._terms = self._fit_rows(problem)
        beta = np.zeros(problem.design.shape[1])
        beta[self._terms] = self._fit.estimate.beta
        self.intercept_ = float(beta[0])
        self.coef_ = beta[1:]
        if unused := [self._covariates[j - 1] for j in range(1, len(beta)) if j not in self._terms]:
            warn(f"Columns {some(unused)} of X are constant or collinear with earlier ones. Their coefficients are 0.")

    def _new_inputs(self, X: Any) -> tuple[Array, Array, Inputs]:
        check_is_fitted(self, "coef_")
        xy, design, inputs = self._inputs(X, reset=False)
        warn_if_elsewhere(xy, self._box)
        if self._time is not None:
            warn_of_times(self._time.axis, inputs[TIME], None)
        return xy, design[:, self._terms], inputs

    def _inputs(self, X: Any, reset: bool) -> tuple[Array, Array, Inputs]:
        """The sites, in metres; an intercept followed by the other columns; and any times."""
        X = X if self._time is None else self._time.as_floats(X)
        refuse_dates(X, "time" in self.get_params(deep=False))
        X = X.to_frame() if isinstance(X, pd.Series) and isinstance(X.dtype, GeometryDtype) else X
        position = geometry_position(X)
        if reset and position is not None and self.coordinates is not None:
            raise InputError("X has a geometry column, and coordinates= names other sites. Leave one of them out.")
        if reset:
            self._geometry_position = position
        check_same_kind(self._geometry_position, position)
        xy, covariates = self._from_numbers(X, reset) if position is None else self._from_geometry(X, position, reset)
        others = [j for j in range(self.n_features_in_) if j not in self._located]
        inputs = {}
        if self._time is not None:
            if self._time.position not in others:
                raise InputError("time names a column of coordinates. Say where those are with coordinates=.")
            column = others.index(self._time.position)
            inputs[TIME] = covariates[:, column].copy()
            covariates = np.delete(covariates, column, axis=1)
            del others[column]
        if reset:
            names = getattr(self, "feature_names_in_", range(self.n_features_in_))
            self._covariates = [names[j] for j in others]
            self._box = np.array([xy.min(axis=0), xy.max(axis=0)])
        return xy, np.column_stack([np.ones(len(xy)), covariates]), inputs

    def _from_geometry(self, X: pd.DataFrame, position: int, reset: bool) -> tuple[Array, Array]:
        validate_data(self, X, reset=reset, skip_check_array=True)
        if reset:
            self._located = [position]
        others = X.iloc[:, [j for j in range(X.shape[1]) if j != position]]
        covariates = check_array(others, dtype=np.float64) if others.shape[1] else np.empty((len(X), 0))
        return self._sites(GeoSeries(X.iloc[:, position]), reset), covariates

    def _from_numbers(self, X: Any, reset: bool) -> tuple[Array, Array]:
        values = validate_data(self, X, reset=reset, dtype=np.float64, ensure_min_features=2 if reset else 1)
        if reset:  # kept, so that `set_params` cannot change what a fitted estimator takes its columns for
            self._located = self._coordinate_positions()
            self._given_crs = None if self.crs is None else parse_crs(self.crs)
        xy = np.ascontiguousarray(values[:, self._located])
        if self._given_crs is not None:
            xy = self._sites(GeoSeries.from_xy(xy[:, 0], xy[:, 1], crs=self._given_crs), reset)
        return xy, np.delete(values, self._located, axis=1)

    def _sites(self, geometry: GeoSeries, reset: bool) -> Array:
        if reset:
            self._metric_crs = choose_crs(geometry)
        xy = site_coordinates(geometry, self._metric_crs)
        if (missing := np.isnan(xy[:, 0])).any():
            raise InputError(f"X has no geometry in {name_rows(geometry.index, missing)}. Remove those rows.")
        return xy

    def _coordinate_positions(self) -> list[int]:
        given = (0, 1) if self.coordinates is None else self.coordinates
        count = self.n_features_in_
        known = {name: j for j, name in enumerate(getattr(self, "feature_names_in_", ()))}
        known |= {j: j % count for j in range(-count, count)}
        positions = [known.get(item, -1) for item in given] if np.shape(given) == (2,) else [-1]
        if -1 in positions or len(set(positions)) != 2:
            raise InputError(
                f"coordinates must be the names or positions of two columns of X, x then y; not {given!r}."
            )
        return positions

    def _target(self, y: Any) -> NDArray[Any]:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        return column_or_1d(y, warn=True)


def _is_separated(problem: Problem) -> bool:
    if not problem.family.is_proportion or set(np.unique(problem.y)) != {0.0, 1.0}:
        return False
    link = problem.design @ fit_glm(problem).beta
    return bool(link[problem.y == 1].min() > link[problem.y == 0].max())


def two_classes(y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The two labels in order, and 0 or 1 for each row."""
    check_classification_targets(check_array(y, ensure_2d=False, dtype=None, input_name="y"))
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) > 2:
        raise InputError(
            f"Only binary classification is supported. y has {len(classes):,} classes: wrap the estimator in "
            "sklearn.multiclass.OneVsRestClassifier."
        )
    if len(classes) < 2:
        raise InputError("y holds only one class, so there is nothing to tell apart.")
    return classes, codes
