"""Results that can be quoted as they come: totals by a column beside the observed ones, ratios, and rates in a unit."""

from functools import cache

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import cfgeo
from tests.geo.helpers import cell_model, cells, centres, point_model, points


def test_totals_by_a_column_equal_a_groupby():
    result = cell_model().aggregate("use", draws=100)
    sums = cells().assign(pred=cell_model().predict()["pred"]).groupby("use")[["pred", "cases", "pop"]].sum()
    assert_series_equal(result["pred"], sums["pred"])
    np.testing.assert_array_equal(result["observed"], sums["cases"])
    np.testing.assert_allclose(result["observed_rate"], sums["cases"] / sums["pop"])
    np.testing.assert_allclose(result.area, 500**2 * cells().groupby("use").size())
    assert "observed" not in cell_model().aggregate(data=cells(), draws=100)


def test_rows_without_an_observation_are_counted_apart():
    data = points().assign(n=10, k=(points()["cases"] % 11).mask(points().index < 5))
    with pytest.warns(cfgeo.CfgeoWarning, match="left out"):
        model = cfgeo.fit(data, "cbind(k, n - k) ~ x", "binomial")
    total, mean = (model.aggregate(statistic=name, draws=100).iloc[0] for name in ("total", "mean"))
    assert (total["rows"], total["observed_rows"]) == (300, 295) and total["observed"] == pytest.approx(data["k"].sum())
    assert total["observed_rate"] == pytest.approx(data["k"].sum() / 2950) == mean["observed"]


def test_the_zones_own_observed_column_stays():
    zones = cells().dissolve().assign(observed="mine")[["observed", "geometry"]]
    assert cell_model().aggregate(zones, draws=100)["observed"][0] == "mine"


@cache
def share_model():
    return cfgeo.fit(points().assign(n=20, k=points()["cases"].clip(upper=20)), "cbind(k, n - k) ~ x", "binomial")


@cache
def hurdle_model():
    data = cells().assign(cases=cells()["cases"] * (cells().index % 4 > 0))
    return cfgeo.fit(data, "cases ~ x + offset(log(pop))", "hurdle_poisson")


def overall(model):
    data = model.predict(keep=True)
    return data["k"].sum() / data["n"].sum() if "k" in data else data["cases"].sum() / data["pop"].sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("make", "plain"), [(cell_model, "rate"), (hurdle_model, "rate"), (share_model, "pred")])
def test_rates_in_a_unit_are_multiples_and_the_threshold_follows(make, plain):
    model = make()
    level = overall(model)
    before = model.predict(exceed=1.2 * level)
    per = model.predict(per=1000, exceed=1200 * level)
    both = model.predict(per=1000, relative=True, exceed=1.2)
    for limit in ("", "_lower", "_upper"):
        np.testing.assert_allclose(per[f"rate{limit}"], 1000 * before[plain + limit])
        np.testing.assert_allclose(both[f"relative_risk{limit}"], before[plain + limit] / level)
    for result in (per, both):
        np.testing.assert_allclose(result[["pred", "p_exceed"]], before[["pred", "p_exceed"]], atol=1e-9)
    assert 0.05 < before["p_exceed"].mean() < 0.95 and "relative_risk" not in per


@pytest.mark.parametrize("make", [cell_model, share_model])
def test_zones_take_the_unit(make):
    level = overall(make())
    before = make().aggregate("use", exceed=level, draws=100)
    after = make().aggregate(by="use", per=1000, relative=True, exceed=1, draws=100)
    rates = ["rate", "rate_lower", "rate_upper", "observed_rate"]
    np.testing.assert_allclose(after[rates], 1000 * before[rates])
    np.testing.assert_allclose(after["relative_risk_upper"], before["rate_upper"] / level)
    np.testing.assert_allclose(after["p_exceed"], before["p_exceed"])


def test_a_grid_of_relative_risk_needs_no_exposure():
    model = cfgeo.fit(points(), "cases ~ offset(log(pop))", "poisson")
    surface = model.predict_grid(1000, layers=["relative_risk", "rate_upper"], per=100, relative=True)
    rows = model.predict(gpd.GeoDataFrame(geometry=centres(surface)).assign(pop=5.0), per=100, relative=True)
    inside = ~np.isnan(surface["rate_upper"].ravel())
    for name in surface.layers:
        np.testing.assert_allclose(surface[name].ravel()[inside], rows[name][inside])
    assert inside.sum() > 30 and surface.metadata["per"] == "100"


def test_maps_and_files_name_the_unit(tmp_path):
    model = cell_model()
    unit = {"per": 1000, "relative": True, "exceed": 1.5}
    titles = [ax.get_title("left") for ax in model.plot(["rate", "p_exceed"], **unit).axes]
    assert titles[:2] == ["Rate per 1,000 pop", "P(relative risk > 1.5)"]
    assert cfgeo.plot.maps(model.predict(**unit), "rate").get_title("left") == "Rate per 1,000 pop"
    plt.close("all")
    assert "Observed rate per 1,000 pop" in model.export(tmp_path, **unit).read_text("utf-8")
    rows = cfgeo.read(tmp_path / "predictions.gpkg")
    np.testing.assert_allclose(rows["observed_rate"], 1000 * rows["cases"] / rows["pop"])
    with pytest.raises(cfgeo.InputError, match="apply to a Model"):
        cfgeo.plot.maps(rows, per=10)


@pytest.mark.parametrize(
    ("make", "keywords", "message"),
    [
        (point_model, {"per": 1000}, "per= needs a rate"),
        (point_model, {"relative": True}, "relative= needs a rate"),
        (cell_model, {"per": 0}, "above 0"),
        (cell_model, {"per": "1000"}, "above 0"),
        (cell_model, {"relative": "yes"}, "True or False"),
        (cell_model, {"layers": "relative_risk"}, "It takes relative=True"),
        (cell_model, {"keep": 3}, "names of columns"),
        (cell_model, {"keep": ["popp"]}, "popp"),
    ],
)
def test_what_has_no_meaning_is_refused(make, keywords, message):
    with pytest.raises(cfgeo.InputError, match=message):
        make().predict(**keywords)


def test_doubtful_thresholds_are_judged_in_their_unit():
    with pytest.warns(cfgeo.CfgeoWarning, match="the rate, which is always below 100. Give a lower"):
        share_model().predict(per=100, exceed=150)
    with pytest.warns(cfgeo.CfgeoWarning, match="in which the relative risk runs from"):
        cell_model().predict(relative=True, exceed=5000)


def test_predictions_keep_the_columns_of_the_input():
    model = cell_model()
    data = cells().iloc[[5, 3, 3]].assign(name=list("abc"))
    plain = model.predict(data)
    kept = model.predict(data, keep=True)
    assert_frame_equal(kept[data.columns], data)
    assert_frame_equal(kept[plain.columns], plain)
    assert list(model.predict(data, keep="name", layers="pred")) == ["name", "geometry", "pred"]
    with pytest.warns(cfgeo.CfgeoWarning, match="already have pred. Their own are kept as pred_input"):
        assert list(model.predict(data.assign(pred=7), keep=True)["pred_input"]) == [7, 7, 7]
    assert "pred" not in data


def test_partitions_keep_their_columns_and_take_the_unit():
    frame = pytest.importorskip("dask_geopandas").from_geopandas(cells(), npartitions=2)
    keywords = {"keep": ["use"], "per": 1000}
    assert_frame_equal(cell_model().predict(frame, **keywords).compute(), cell_model().predict(**keywords))


def test_ratios_are_the_exponentials_of_the_contrasts():
    model = cfgeo.fit(cells(), "cases ~ x + factor(use) + bs(y, df=4) + offset(log(pop))", "poisson")
    ratios = model.ratios()
    assert len(ratios) == 3 and set(ratios["kind"]) == {"rate ratio"} and not any("bs(" in n for n in ratios.index)
    wald = model.coefficients.loc[ratios.index, ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(ratios[["ratio", "lower", "upper"]], np.exp(wald))
    fall = model.ratios({"x": -2}).loc["x"]
    np.testing.assert_allclose([fall["lower"], fall["upper"]], ratios.loc["x", ["upper", "lower"]].astype(float) ** -2)


def test_a_ratio_is_that_of_two_predictions():
    rows = points().iloc[[0, 0]].assign(x=[0.0, 1.0])
    ratio = share_model().ratios(level=0.5).loc["x"]
    assert ratio["kind"] == "odds ratio"
    assert ratio["ratio"] == pytest.approx(np.exp(np.diff(share_model().predict(rows)["link"])).item())
    assert list(hurdle_model().ratios()["kind"]) == ["odds ratio", "ratio of untruncated means"]
    assert point_model("log(pop) ~ x").ratios()["kind"].item() == "ratio of geometric means"


@pytest.mark.parametrize(
    ("make", "step", "message"),
    [
        (point_model, None, "identity link"),
        (cell_model, 10, "must map a term"),
        (cell_model, {"Intercept": 1}, "The terms are: x"),
        (cell_model, {"x": 0}, "other than 0"),
    ],
)
def test_ratios_without_a_meaning_are_refused(make, step, message):
    with pytest.raises(cfgeo.InputError, match=message):
        make().ratios(step)
