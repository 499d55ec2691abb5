"""Inputs that are known to trip other spatial tools."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import cfgeo
from cfgeo import CfgeoWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning", "error::RuntimeWarning")


def moved(data, x, y, crs=None):
    return data.set_geometry(gpd.points_from_xy(x, y, crs=crs or data.crs))


def numbers(predicted):
    return predicted.drop(columns="geometry").to_numpy()


@pytest.mark.parametrize("crs", [4326, 3857, "+proj=tmerc +lon_0=140 +datum=WGS84 +units=us-ft"])
def test_predictions_do_not_depend_on_the_crs_of_the_sites(model, points, crs):
    elsewhere = points.to_crs(crs)
    predicted = model.predict(elsewhere)
    assert predicted.crs == elsewhere.crs
    assert predicted.geometry.equals(elsewhere.geometry)
    assert_allclose(numbers(predicted), numbers(model.predict(points)), rtol=1e-4, atol=1e-5)


def test_longitudes_across_the_antimeridian(points):
    x, y = points.geometry.x, points.geometry.y
    lon, lat = 177 + 5 * (x - x.min()) / np.ptp(x), -19 + 3 * (y - y.min()) / np.ptp(y)
    signed = cfgeo.fit(moved(points, (lon + 180) % 360 - 180, lat, 4326), "y ~ x1", "poisson")
    positive = cfgeo.fit(moved(points, lon, lat, 4326), "y ~ x1", "poisson")
    assert signed.crs == positive.crs
    assert np.ptp(signed.predict().to_crs(signed.crs).geometry.x) == pytest.approx(530_000, rel=0.02)
    assert_allclose(signed.predict()["pred"], positive.predict()["pred"], rtol=1e-3)


def test_lengths_are_metres_whatever_the_crs(points):
    metres = cfgeo.fit(points, "y ~ x1", "poisson")
    for crs in (4326, 3857):
        other = cfgeo.fit(points.to_crs(crs), "y ~ x1", "poisson")
        assert other.crs == metres.crs == points.crs
        assert other.scales.bandwidth[0] == pytest.approx(metres.scales.bandwidth[0], rel=1e-6)


def test_a_wrong_crs_is_named_with_its_cure(model, points):
    degrees = points.to_crs(4326).geometry
    for data, message in (
        (points.set_crs(None, allow_override=True), "must have a CRS.*set_crs"),
        (points.set_crs(4326, allow_override=True), "look like metres.*set_crs"),
        (moved(points, degrees.y, degrees.x, 4326), "swapped.*longitude"),
    ):
        with pytest.raises(InputError, match=message):
            cfgeo.fit(data, "y ~ x1", "poisson")
        with pytest.raises(InputError, match=message):
            model.predict(data)


def test_far_outside_the_data_the_field_fades_and_its_sd_rises(model, points):
    with pytest.warns(CfgeoWarning, match="far outside the training data"):
        far = model.predict(points.set_geometry(points.translate(300_000)))
    near = model.predict(points)
    assert far["field"].abs().max() < 0.05 * near["field"].std()
    assert far["field_sd"].min() > near["field_sd"].median()


def test_doubling_the_exposure_doubles_pred_and_not_rate(model, points):
    before, after = model.predict(points), model.predict(points.assign(pop=2 * points["pop"]))
    assert_allclose(after["pred"], 2 * before["pred"])
    assert_allclose(after["rate"], before["rate"])
    assert_allclose(before["rate"] * points["pop"], before["pred"])


def test_zero_exposure_without_cases_is_left_out_and_predicts_zero(points):
    points.loc[[3, 8], ["pop", "cases", "use"]] = 0, 0, "lake"
    with pytest.warns(CfgeoWarning, match=r"2 with zero exposure \(rows 3, 8\)"):
        model = cfgeo.fit(points, "cases ~ use + log(pop) + offset(log(pop))", "poisson")
    assert "398 used, 2 dropped (2 with zero exposure)" in str(model.summary())
    for predicted in (model.predict(), model.predict(points)):
        assert (predicted.loc[[3, 8], ["pred", "pred_upper", "obs_upper"]] == 0).all(axis=None)


def test_zero_exposure_with_cases_names_the_rows(points):
    points.loc[[3, 8], ["pop", "cases"]] = 0, 2
    with pytest.raises(InputError, match="exposure of 0.*rows 3, 8"):
        cfgeo.fit(points, "cases ~ offset(log(pop))", "poisson")


def test_an_unseen_category_names_column_and_level(model, points):
    points.loc[5, "use"] = "port"
    with pytest.raises(InputError, match="'use'.*'port'"):
        model.predict(points)


def test_new_data_with_one_level_only(model, points):
    shops = points.use == "shop"
    assert_frame_equal(model.predict(points[shops]), model.predict(points)[shops], check_exact=True)


@pytest.mark.parametrize("name", ["人口 密度", "ＰＯＰ", "class", "C", "pop", "area", "scale", "log", "ประชากร"])
def test_column_names(points, name):
    reference = cfgeo.fit(points[:60], "y ~ pop + log(pop)", "poisson").coefficients
    data = points[:60].rename(columns={"pop": name})
    for written in (name, f"`{name}`"):
        coefficients = cfgeo.fit(data, f"y ~ {written} + log({written})", "poisson").coefficients
        assert coefficients.index[1] == name
        assert_array_equal(coefficients, reference)


@pytest.mark.parametrize(("written", "meant"), [("popp", "pop"), ("USE", "use"), ("ｐｏｐ", "pop")])
def test_a_misspelt_column_gets_a_suggestion(points, written, meant):
    with pytest.raises(InputError, match=f"no column '{written}'. Did you mean '{meant}'"):
        cfgeo.fit(points, f"y ~ {written}")


def test_numbers_stored_as_text(model, points):
    text = points.astype({"x1": str})
    for attempt in (lambda: cfgeo.fit(text, "y ~ x1"), lambda: cfgeo.fit(text, "x1 ~ y"), lambda: model.predict(text)):
        with pytest.raises(InputError, match="'x1' holds numbers stored as text"):
            attempt()


def test_impossible_counts_name_the_rows(points):
    points.index += 100
    points.loc[[104, 107], ["k", "y"]] = 99, -1
    with pytest.raises(InputError, match="more successes than trials in rows 104, 107"):
        cfgeo.fit(points, "cbind(k, n - k) ~ x1", "binomial")
    with pytest.raises(InputError, match="negative in rows 104, 107"):
        cfgeo.fit(points, "y ~ x1", "poisson")


def test_fractional_counts_are_accepted_with_a_warning(points):
    with pytest.warns(CfgeoWarning, match="fractional counts.*quasipoisson"):
        model = cfgeo.fit(points, "I(y / 2) ~ x1", "poisson")
    assert model.predict()["pred"].sum() == pytest.approx(points.y.sum() / 2, rel=0.1)


def test_missing_values_empty_geometry_and_a_repeated_index(points):
    points.loc[1, "x1"] = np.nan
    points.loc[[2, 3], "geometry"] = [shapely.Point(), None]
    data = points.astype({"x1": "Float64", "y": "Int64", "use": "string"}).set_axis([9, 3, 3, 7] * 100)
    data.iloc[4, data.columns.get_loc("y")] = pd.NA
    with pytest.warns(CfgeoWarning, match="4 of 400 rows.*2 with no geometry.*1 with missing y.*1 with missing x1"):
        model = cfgeo.fit(data, "y ~ scale(x1) + use", "poisson")
    clean = cfgeo.fit(points.drop([1, 2, 3, 4]), "y ~ scale(x1) + use", "poisson")
    assert_allclose(model.coefficients, clean.coefficients)
    predicted = model.predict(data)
    assert predicted.index.equals(data.index)
    assert np.flatnonzero(predicted["pred"].isna()).tolist() == [1, 2, 3]
    assert np.flatnonzero(predicted["field"].isna()).tolist() == [2, 3]
    assert_allclose(predicted["pred"].iloc[5:], clean.predict(points[5:])["pred"])


@pytest.mark.parametrize("layout", ["repeated", "east-west line", "diagonal line"])
def test_degenerate_layouts_give_a_finite_fit(points, layout):
    x, y = points.geometry.x.to_numpy(), points.geometry.y.to_numpy()
    sites = {
        "repeated": (x.round(-3), y.round(-3)),
        "east-west line": (x, np.full(len(x), y[0])),
        "diagonal line": (x, y[0] + x - x[0]),
    }
    model = cfgeo.fit(moved(points, *sites[layout]), "y ~ x1 + x2", "poisson")
    assert np.isfinite(model.coefficients).all(axis=None)
    assert np.isfinite(numbers(model.predict())).all()


def test_all_rows_at_one_site(points):
    with pytest.raises(InputError, match="one site"):
        cfgeo.fit(points.set_geometry([points.geometry[0]] * len(points), crs=points.crs), "y ~ x1", "poisson")


def test_one_site_far_off_warns_and_changes_little():
    data = cfgeo.simulate("coarse", 1500, seed=2)
    reference = cfgeo.fit(data, "y ~ x1 + x2", "poisson").predict()[1:]
    data.loc[0, "geometry"] = shapely.Point(data.geometry[0].x, data.geometry[0].y + 1_000_000)
    with pytest.warns(CfgeoWarning, match=r"far from the rest: row 0, up to (99\d|1,00\d)"):
        predicted = cfgeo.fit(data, "y ~ x1 + x2", "poisson").predict()[1:]
    error, usual = (np.std(result["link"] - data.link[1:]) for result in (predicted, reference))
    assert error < 1.15 * usual
    assert np.std(predicted["link"] - reference["link"]) < usual


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x1 + flat", "poisson", "flat is constant"),
        ("y ~ x1 + x2 + pop + I(x1 - 3 * x2)", "poisson", r"I\(x1 - 3 \* x2\) is collinear with x1, x2, so"),
        ("I(0 * y) ~ x1", "poisson", "zero in every row"),
        ("I(x1 > 0) ~ x1 + x2", "binomial", r"Complete separation.* given away by x1\.$"),
        ("I(x2 < 0) ~ x1 + x2", "binomial", r"Complete separation.* given away by x2\.$"),
        ("I(x1 > x2) ~ x1 + x2", "binomial", r"Complete separation.* look among x1, x2\.$"),
    ],
)
def test_what_cannot_be_estimated_is_named(points, formula, family, message):
    with pytest.raises(InputError, match=message):
        cfgeo.fit(points.assign(flat=7.0), formula, family)


def test_a_category_with_only_zeros_warns_and_spares_the_rest(points):
    others = points[points.use != "shop"]
    with pytest.warns(CfgeoWarning, match="Partial separation|no bound") as caught:
        model = cfgeo.fit(points, "I(y * (use != 'shop')) ~ x1 + use", "poisson")
    assert f"coefficient of {model.coefficients.filter(like='shop', axis=0).index.item()}." in str(caught[-1].message)
    assert np.corrcoef(model.predict(others)["field"], others.z)[0, 1] > 0.8


@pytest.mark.filterwarnings("error")
def test_near_collinearity_is_not_taken_for_separation(points):
    model = cfgeo.fit(points, "y ~ x1 + I(x1 + x2 / 10000)", "poisson")
    assert model.coefficients.loc["x1", "se"] > 50


def test_no_dependence_on_batch_or_history(model, points):
    many = pd.concat([points] * 10, ignore_index=True)
    first = model.predict(many)
    for count in (0, 1, 40):
        assert_frame_equal(model.predict(many[:count]), first[:count], check_exact=True)
    with pytest.warns(CfgeoWarning, match="far outside the fitted range"):
        model.predict(points.assign(x2=100.0), breaks=[500], level=0.5)
    assert_frame_equal(model.predict(many), first, check_exact=True)
