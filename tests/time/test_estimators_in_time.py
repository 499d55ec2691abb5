"""`time=` in the scikit-learn estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo.sklearn import ScaleFeatures, SpatialClassifier, SpatialRegressor

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")


@pytest.fixture(scope="module")
def rows(panel):
    return panel[:400].set_geometry(panel[:400].centroid)


def test_the_regressor_is_the_model_in_time(rows):
    model = cfgeo.fit(rows, "cases ~ x", "poisson", time="date", threads=1)
    X = rows[["date", "geometry", "x"]]
    regressor = clone(SpatialRegressor("poisson", time="date", threads=1)).fit(X, rows["cases"])
    assert_allclose(regressor.coef_, model.coefficients["estimate"][1:])
    later = X[:50].assign(date="2020-05-15")
    assert_allclose(regressor.predict(later), model.predict(later)["pred"])
    assert X["date"].dtype.kind == "M"  # the caller's table is as it was
    with pytest.warns(CfgeoWarning, match="far outside the fitted span"):
        regressor.predict(later.assign(date="2030-01-01"))
    with pytest.raises(InputError, match="fitted to dates"):
        regressor.predict(later.assign(date=2020))


def test_the_classifier_takes_the_position_of_the_times_in_an_array(rows):
    is_high = rows["cases"] > 5
    X = np.column_stack([rows.geometry.x, rows.geometry.y, rows["step"]])
    classifier = SpatialClassifier(time=-1, threads=1).fit(X, is_high)
    model = cfgeo.fit(rows.assign(high=is_high), "high ~ 1", "binomial", time="step", threads=1)
    assert_allclose(classifier.predict_proba(X)[:, 1], model.predict()["pred"])
    with pytest.raises(ValueError, match="has 2 features"):
        classifier.predict(X[:, :2])


def test_times_that_cannot_be_used_are_refused(rows):
    X = rows[["date", "geometry"]]
    for estimator, table, message in [
        (SpatialRegressor(), X, "holds dates in 'date'. Name the one column of times as time="),
        (ScaleFeatures(), X, "ScaleFeatures has no time"),
        (SpatialRegressor(time="day"), X, "name or the position of a column"),
        (SpatialRegressor(time=0), rows[["step", "x", "pop"]], "a column of coordinates"),
        (SpatialRegressor(time="date", method="holdout"), X, "not part of the published algorithm"),
    ]:
        with pytest.raises(InputError, match=message):
            estimator.fit(table, rows["cases"])
