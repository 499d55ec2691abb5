"""The arguments of `fit` and `predict`, and what a model promises."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._core import engine

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning", "error::RuntimeWarning")


def test_tables_have_the_documented_columns(model):
    assert list(model.coefficients) == ["estimate", "se", "z", "p", "lower", "upper"]
    assert list(model.coefficients.index) == ["Intercept", "x1", "scale(x2)", "use[T.home]", "use[T.shop]"]
    assert list(model.scales) == ["bandwidth", "knots", "accepted", "sd", "loss"]
    predicted = model.predict(breaks=[500, 2000], exceed=0.02)
    assert " ".join(predicted) == (
        "pred pred_sd pred_cv pred_lower pred_upper obs_lower obs_upper rate rate_lower rate_upper link link_sd "
        "field field_sd "
        "large_scale medium_scale small_scale p_exceed site_effect geometry"
    )
    assert_allclose(predicted.filter(like="_scale").sum(axis=1), predicted["field"], atol=1e-9)
    assert_frame_equal(model.predict(), model.predict(breaks=[model.default_break]))


def test_the_true_slope_is_found(model):
    assert model.coefficients.estimate["x1"] == pytest.approx(2, abs=3 * model.coefficients.se["x1"])
    assert model.coefficients.se["x1"] < 0.15


def test_nothing_is_shared_with_the_caller(points):
    weights, original = np.ones(len(points)), points.copy()
    model = cfgeo.fit(points, "y ~ x1", "poisson", weights=weights)
    assert_frame_equal(points, original)
    before, text = model.predict(), str(model.summary())
    points.loc[:, ["x1", "y"]] = 0
    points.geometry.array[:] = points.translate(500).array
    points.index.name, weights[:] = "changed", 9
    for table in (model.coefficients, model.scales):
        table.iloc[:, 0] = 0.0
    model.predict().geometry.array[0] = None
    assert_frame_equal(model.predict(), before)
    assert str(model.summary()) == text
    for name in ("crs", "coefficients", "anything"):
        with pytest.raises(AttributeError):
            setattr(model, name, None)


def test_the_geometry_keeps_its_name_and_no_response_is_needed(model, points):
    data = points[["x1", "x2", "use", "pop", "geometry"]].rename_geometry("shape")[::-1]
    predicted = model.predict(data)
    assert predicted.active_geometry_name == "shape"
    assert_array_equal(predicted["pred"], model.predict()["pred"][::-1])


def test_polygons_and_lines_stand_at_their_centroids(model, points):
    squares = points.set_geometry(points.buffer(50, cap_style="square"))
    for data in (squares, squares.set_geometry(squares.boundary)):
        assert_allclose(model.predict(data)["pred"], model.predict()["pred"], rtol=1e-4)


def test_weights_by_name_array_or_series(points):
    named = cfgeo.fit(points, "y ~ x1", weights="n").coefficients
    assert not np.allclose(named, cfgeo.fit(points, "y ~ x1").coefficients)
    for weights in (points.n.tolist(), points.n[::-1]):
        assert_frame_equal(cfgeo.fit(points, "y ~ x1", weights=weights).coefficients, named)


def test_rows_of_no_weight_or_no_trials_are_left_out(points):
    points["w"] = 1.0
    points.loc[0, "w"], points.loc[1, "w"], points.loc[2, ["k", "n"]] = 0, np.nan, 0
    with pytest.warns(CfgeoWarning, match="missing weight.*weight 0.*no trials"):
        model = cfgeo.fit(points, "cbind(k, n - k) ~ x1", "binomial", weights="w")
    assert_allclose(model.coefficients, cfgeo.fit(points[3:], "cbind(k, n - k) ~ x1", "binomial").coefficients)
    assert model.predict().notna().all(axis=None)


def test_trials_as_cbind_or_as_weights_and_in_new_data(points):
    counts = cfgeo.fit(points, "cbind(k, n - k) ~ x1", "binomial")
    shares = cfgeo.fit(points, "I(k / n) ~ x1", "binomial", weights="n")
    assert_allclose(counts.coefficients, shares.coefficients)
    for model in (counts, shares):
        assert_frame_equal(model.predict(points.drop(columns="k")), model.predict())
        few, many = (model.predict(points.drop(columns="k").assign(n=n)) for n in (5, 500))
        assert (many.obs_upper - many.obs_lower).mean() < 0.8 * (few.obs_upper - few.obs_lower).mean()
        assert set(model.predict(points.drop(columns=["k", "n"])).obs_upper) <= {0, 1}


def test_binary_responses_in_any_form(points):
    present = points.y > 1
    reference = cfgeo.fit(points.assign(b=present.astype(int)), "b ~ x1", "binomial").coefficients
    words = present.map({True: "yes", False: "no"})
    backwards = pd.Categorical(present.map({True: "a", False: "z"}), ["z", "a"])
    for values in (present, present.astype("boolean"), backwards, words):
        model = cfgeo.fit(points.assign(b=values), "b ~ x1", "binomial")
        assert_allclose(model.coefficients, reference)
    assert "probability of 'yes' against 'no'" in str(model.summary())
    assert_allclose(cfgeo.fit(points, "y > 1 ~ x1", "binomial").coefficients, reference)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x1", {"family": "poison"}, "Unknown family"),
        ("y ~ x1", {"link": "probit"}, "does not take link"),
        ("y ~ x1", {"power": 1.5}, "tweedie"),
        ("y ~ x1", {"method": "fast"}, "Unknown method"),
        ("y ~ x1", {"crs": 4326}, "metres"),
        ("y ~ x1", {"layer": "a"}, "not a path"),
        ("y ~ x1", {"weights": "nn"}, "no column 'nn'"),
        ("y ~ x1", {"weights": [1, 2]}, "400 values"),
        ("y ~ x1", {"weights": "x1"}, "weight is negative"),
        ("y ~ x1", {"weights": pd.Series(1.0, range(1, 401))}, "index of weights"),
        ("y ~ x1", {"family": "gamma"}, "0 or negative.*tweedie"),
        ("y ~ x1", {"family": "binomial"}, "between 0 and 1.*cbind"),
        ("use ~ x1", {"family": "binomial"}, "exactly two"),
        ("cbind(k, n - k) ~ x1", {"family": "poisson"}, "needs family='binomial'"),
        ("log(y) ~ x1", {}, "log1p"),
        ("y ~ offset(log(x1))", {"family": "poisson"}, "infinite or undefined"),
        ("y ~ x1 x2", {}, r"'\+' missing"),
        ("y ~ geometry", {}, "neither numbers nor text"),
        ("y ~ x1 + blank", {}, "0 can be used.*400 with missing blank"),
    ],
)
def test_bad_arguments_are_explained(points, formula, keywords, message):
    with pytest.raises(InputError, match=message):
        cfgeo.fit(points.assign(blank=np.nan), formula, **keywords)


def test_bad_tables_are_explained(model, points):
    for data, message in (
        (pd.DataFrame(points.drop(columns="geometry")), "GeoDataFrame"),
        (points[:0], "empty"),
        (points[:4], "Too few rows"),
        (points.rename(columns={"x2": "x1"}), "2 columns named 'x1'"),
    ):
        with pytest.raises(InputError, match=message):
            cfgeo.fit(data, "y ~ x1")
    with pytest.raises(InputError, match="no column 'pop'.*covariates="):
        model.predict(points.drop(columns="pop"))


def test_a_path_with_other_headers(model, points, tmp_path):
    points[:20].to_file(tmp_path / "data.gpkg", layer="other")
    points.rename(columns={"cases": "CASES", "pop": "Pop "}).to_file(tmp_path / "data.gpkg", layer="sites")
    from_file = cfgeo.fit(tmp_path / "data.gpkg", model.formula, "poisson", layer="sites")
    assert_array_equal(from_file.coefficients, model.coefficients)
    assert_array_equal(model.predict(tmp_path / "data.gpkg", layer="sites")["pred"], model.predict()["pred"])


def test_covariates_from_a_raster(points, tmp_path):
    path, transform = tmp_path / "east.tif", rasterio.Affine(1000, 0, 379_000, 0, -1000, 3_951_000)
    with rasterio.open(path, "w", "GTiff", 12, 12, 1, points.crs, transform, "float32") as raster:
        raster.write(np.tile(np.arange(12) + 0.5, (1, 12, 1)))
    sampled = cfgeo.fit(points, "y ~ x1 + east", "poisson", covariates={"east": path})
    assert "east" not in points
    points["east"] = (points.geometry.x - 379_000) / 1000
    assert_allclose(sampled.coefficients, cfgeo.fit(points, "y ~ x1 + east", "poisson").coefficients, rtol=1e-2)
    bare = points.drop(columns="east")
    assert_frame_equal(sampled.predict(bare, covariates={"east": path}), sampled.predict())
    with pytest.raises(InputError, match="no column 'north'.* Nor does covariates= supply it"):
        cfgeo.fit(bare, "y ~ east + north", "poisson", covariates={"east": path})
    with pytest.warns(CfgeoWarning, match="Both the data and covariates= hold 'east'"):
        sampled.predict(points, covariates={"east": 3.0})


def test_progress_and_the_compiling_message_go_to_stderr(points, capsys, monkeypatch):
    monkeypatch.setattr(engine, "needs_compiling", lambda method: True)
    cfgeo.fit(points, "y ~ 1", progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "compiling" in err
    assert "Fitting: 100%" in err
    cfgeo.fit(points, "y ~ 1", progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.filterwarnings("error")
def test_breaks_that_leave_a_component_empty_warn(model):
    bandwidths = model.scales.query("accepted")["bandwidth"]
    fine, coarse = bandwidths.min(), bandwidths.max()
    model.predict(breaks=[coarse])  # a bandwidth on a break counts as the larger
    cases = {"small_scale": [fine], "large_scale": [1.01 * coarse], "medium_scale": [1.001 * fine, 1.002 * fine]}
    for name, breaks in cases.items():
        with pytest.warns(cfgeo.CfgeoWarning, match=f"no scale in {name}, .* in metres"):
            assert not model.predict(breaks=breaks)[name].any()
    with pytest.warns(cfgeo.CfgeoWarning, match="no scale in small_scale"):
        model.predict_grid(1000, breaks=[1], layers=["small_scale"])
