import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo.sklearn import ScaleFeatures, SpatialClassifier, SpatialRegressor
from tests.crossfit.test_shape import case


def not_applicable(estimator):
    reasons = {"check_sample_weight_equivalence_on_dense_data": "its table has more columns than rows"}
    if isinstance(estimator, ScaleFeatures):
        for check in ("check_transformer_general", "check_transformer_data_not_an_array"):
            reasons[check] = "fit_transform is cross-fitted, so it differs from fit().transform()"
    return reasons


@pytest.mark.filterwarnings("ignore::cfgeo.CfgeoWarning")
@parametrize_with_checks(
    [SpatialRegressor(), SpatialClassifier(), ScaleFeatures(cv=3)], expected_failed_checks=not_applicable
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def data():
    data = cfgeo.simulate("multiscale", 600, family="gaussian", seed=3)
    return data.assign(east=data.geometry.x, north=data.geometry.y, label=np.where(data.y > 0.5, "high", "low"))


def test_every_way_to_give_the_sites_equals_fit(data):
    model = cfgeo.fit(data, "y ~ x1 + x2")
    expected, degrees = model.predict(), data.to_crs(4326)
    lonlat = pd.DataFrame({"x1": data.x1, "lat": degrees.geometry.y, "x2": data.x2, "lon": degrees.geometry.x})
    for X, keywords in (
        (degrees[["x1", "geometry", "x2"]], {}),
        (data[["east", "north", "x1", "x2"]].to_numpy(), {}),
        (data[["x1", "x2", "east", "north"]], {"coordinates": (-2, -1)}),
        (lonlat, {"coordinates": ("lon", "lat"), "crs": 4326}),
    ):
        regressor = SpatialRegressor(**keywords).fit(X, data.y)
        assert_allclose([regressor.intercept_, *regressor.coef_], model.coefficients.estimate, atol=1e-4)
        assert_allclose(regressor.predict(X, return_std=True), expected[["pred", "pred_sd"]].T, atol=1e-3)


def test_they_beat_linear_models_in_cross_validation(data):
    X = data[["east", "north", "x1", "x2"]] - [385_000, 3_945_000, 0, 0]
    for ours, plain, y in (
        (SpatialRegressor(), LinearRegression(), data.y),
        (SpatialClassifier(), LogisticRegression(max_iter=1000), data.label),
    ):
        assert cross_val_score(ours, X, y, cv=3).mean() > cross_val_score(plain, X, y, cv=3).mean() + 0.03


def test_a_full_one_hot_encoding_is_usable(data):
    encode = make_column_transformer(("passthrough", ["east", "north"]), (OneHotEncoder(), ["label"]))
    with pytest.warns(CfgeoWarning, match="Columns 3 of X are constant or collinear"):
        pipeline = make_pipeline(encode, SpatialRegressor()).fit(data, data.y)
    assert pipeline[-1].coef_[0] > 1
    assert pipeline[-1].coef_[1] == 0


def test_separable_classes_give_a_finite_classifier(data):
    X = data[["x1", "geometry"]]
    with pytest.warns(CfgeoWarning, match="separate the two classes"):
        assert SpatialClassifier().fit(X, data.x1 > 0).score(X, data.x1 > 0) > 0.97


def test_features_sum_to_the_field_of_the_full_model(data):
    features = ScaleFeatures(n_scales=3).set_output(transform="pandas").fit(data[["x1", "geometry"]], data.y)
    table = features.transform(data[["x1", "geometry"]])
    assert list(table) == ["scale_1", "scale_2", "scale_3", "field"]
    expected = cfgeo.fit(data, "y ~ x1").predict(breaks=features.breaks_)
    assert_allclose(table, expected[["large_scale", "medium_scale", "small_scale", "field"]], atol=1e-6)


def test_a_rows_response_does_not_reach_its_own_features(data):
    X, nudged = data[["geometry"]], data.y + 3 * (data.index == 0)
    own = [ScaleFeatures().fit_transform(X, y)[:, -1] for y in (data.y, nudged)]
    leaky = [ScaleFeatures().fit(X, y).transform(X)[:, -1] for y in (data.y, nudged)]
    assert own[1][0] == pytest.approx(own[0][0], abs=1e-6)
    assert np.abs(own[1] - own[0]).max() > 0.05
    assert leaky[1][0] - leaky[0][0] > 0.05


def test_features_help_a_forest_in_a_pipeline(data):
    forest = RandomForestRegressor(30, min_samples_leaf=5, random_state=0)
    columns = make_column_transformer((ScaleFeatures(), ["x1", "x2", "geometry"]), ("passthrough", ["x1", "x2"]))
    spatial = cross_val_score(make_pipeline(columns, forest), data, data.y, cv=2).mean()
    assert spatial > cross_val_score(forest, data[["x1", "x2"]], data.y, cv=2).mean() + 0.2


def test_bad_settings(data):
    X = data[["east", "north", "x1"]]
    for estimator, message in (
        (SpatialRegressor(coordinates=("east", "up")), "two columns of X"),
        (SpatialRegressor("poisson"), "negative in rows"),
        (ScaleFeatures(n_scales=0), "n_scales"),
        (ScaleFeatures(cv=ShuffleSplit(2)), "exactly once"),
    ):
        with pytest.raises(InputError, match=message):
            getattr(estimator, "fit_transform", estimator.fit)(X, data.y)


@pytest.mark.parametrize("kind", [SpatialRegressor, SpatialClassifier, ScaleFeatures])
def test_another_kind_of_x_than_was_fitted_is_refused(data, kind):
    data = data.head(80)
    y = data["label" if kind is SpatialClassifier else "y"]
    shapes = data[["x1", "x2", "geometry"]]
    numbers = data[["east", "north", "x1"]]
    others = {
        "has no geometry column": (shapes, [numbers, numbers.to_numpy(), numbers.to_numpy().tolist()]),
        "has a geometry column": (numbers.to_numpy(), [shapes, data.geometry, pd.Series(data.geometry.array)]),
        "was column 2": (shapes.set_axis(range(3), axis=1), [pd.DataFrame(shapes).iloc[:, ::-1]]),
        "have no CRS": (shapes, [shapes.to_numpy(), shapes.to_numpy().tolist(), pd.DataFrame(shapes.to_numpy())]),
        "several geometry columns": (shapes, [shapes.assign(x2=data.geometry)]),
    }
    for message, (fitted, given) in others.items():
        estimator = kind().fit(fitted, y)
        for X in given:
            with pytest.raises(InputError, match=message):
                getattr(estimator, "transform" if kind is ScaleFeatures else "predict")(X)
    with pytest.raises(InputError, match="coordinates= names other sites"):
        kind(coordinates=("x1", "x2")).fit(shapes, y)


def test_a_fit_keeps_the_meaning_of_its_columns_and_notices_other_units(data):
    X = data[["east", "north", "x1"]].to_numpy()[:80]
    regressor = SpatialRegressor().fit(X, data["y"][:80])
    expected = regressor.predict(X)
    assert_allclose(regressor.set_params(coordinates=(1, 2), crs=4326).predict(X), expected)
    for wrong in (X / [1000, 1000, 1], X[:, [1, 0, 2]]):
        with pytest.warns(CfgeoWarning, match="same columns, units and CRS"):
            regressor.predict(wrong)


@pytest.mark.parametrize(("keyword", "gone"), [("anisotropy", 0), ("regional", 1)])
def test_the_direction_and_the_regions_can_each_be_turned_off(keyword, gone):
    problem = case("both")[0]
    scales = SpatialRegressor(**{keyword: False}).fit(problem.xy, problem.y)._fit.estimate.field.scales
    assert [part is None for part in (scales.ladder.stretch, scales.regions)] == [index == gone for index in (0, 1)]
    for estimator in (SpatialClassifier(**{keyword: "no"}), ScaleFeatures(**{keyword: "no"})):
        with pytest.raises(InputError, match=f"{keyword} must be True"):
            estimator.fit(problem.xy, problem.y > 0)
