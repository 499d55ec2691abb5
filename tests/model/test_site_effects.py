"""A site's own effect, as a user meets it."""

import pickle
from functools import cache

import geopandas as gpd
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats

import cfgeo
from benchmarks import survey_designs as designs

HOT = 77


@cache
def squares():
    """Counts in 1 km squares, each with a risk of its own. One has 308 cases where 100 are expected."""
    rng = np.random.default_rng(0)
    east, north = (np.indices((12, 12)).reshape(2, -1) * 1000.0) + [[4e5], [5e6]]
    data = gpd.GeoDataFrame(
        {"e": np.full(144, 100.0)}, geometry=shapely.box(east, north, east + 1000, north + 1000), crs=32632
    )
    data["y"] = rng.poisson(100 * np.exp(0.2 * np.sin(east / 3000) + rng.normal(0, 0.2, 144)))
    data.loc[HOT, "y"] = 308
    return data, cfgeo.fit(data, "y ~ offset(log(e))", "poisson")


def test_a_plain_hotspot_is_one():
    data, model = squares()
    out = model.predict(exceed=1.5)
    assert out["p_exceed"][HOT] > 0.999
    assert out["pred_lower"][HOT] < 308 < out["pred_upper"][HOT]
    assert_allclose(
        out["link"], np.log(100) + model.coefficients["estimate"].item() + out["field"] + out["site_effect"]
    )
    assert out["pred"].sum() == pytest.approx(data["y"].sum(), rel=0.01)
    assert "SD of site effects" in repr(model.summary())


@pytest.mark.parametrize("crs", [4326, 3857, 25832])
def test_the_same_place_in_another_crs_has_the_same_effect(crs):
    data, model = squares()
    assert_allclose(model.predict(data.to_crs(crs)[::-1])["site_effect"][::-1], model.predict()["site_effect"])


def test_elsewhere_the_effect_is_zero_and_its_variance_is_in_the_sd():
    data, model = squares()
    moved = model.predict(data.set_geometry(data.translate(2, 0)))
    smooth = model.predict(site_effect=False)
    assert not moved["site_effect"].any() and not smooth["site_effect"].any()
    assert_allclose(moved["link"], smooth["link"], atol=0.002)
    assert_allclose(np.sqrt(moved["link_sd"] ** 2 - smooth["link_sd"] ** 2), 0.23, atol=0.04)
    for name in ("pred", "obs_lower", "obs_upper"):
        assert_allclose(moved[name], smooth[name], rtol=0.02)
    assert_allclose(np.log(smooth["pred_upper"] / smooth["pred_lower"]), 2 * 1.96 * smooth["link_sd"], rtol=1e-3)


def test_the_smooth_probability_is_the_mean_over_sites():
    data = designs.areas(np.random.default_rng(1), own=0.9, family="binomial")
    model = cfgeo.fit(data, "cbind(y, n - y) ~ 1", "binomial")
    smooth = model.predict(site_effect=False, exceed=0.2)
    assert_allclose(smooth["pred"], model.predict(data.set_geometry(data.translate(2, 0)))["pred"], rtol=0.005)
    limit = smooth["pred_upper"][0]
    assert model.predict(data[:1], site_effect=False, exceed=limit)["p_exceed"][0] == pytest.approx(0.025, abs=0.001)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_cell_takes_the_effect_of_its_polygon(lazy):
    data, model = squares()
    cells = model.predict_grid(250, layers=["site_effect", "rate", "link_sd"], lazy=lazy).to_geodataframe()
    owner = cells.set_geometry(cells.centroid).sjoin(data)["index_right"]
    rows = model.predict()
    assert_allclose(cells["site_effect"], rows["site_effect"][owner])
    assert_allclose(cells["rate"], rows["rate"][owner], rtol=0.15)
    assert np.nanmax(model.predict_grid(250, layers="rate", site_effect=False)["rate"]) < 1.6 < cells["rate"].max()
    outside = model.predict_grid(500, layers="site_effect", mask=1500)["site_effect"]
    assert np.nanmax(np.abs(outside[:2])) == 0 < np.nanmax(outside)


def test_zones_and_draws_hold_the_effect_and_its_error():
    data, model = squares()
    zone = data[HOT : HOT + 1][["geometry"]]
    for site_effect in (True, False):
        row = model.predict(site_effect=site_effect).loc[HOT]
        with pytest.warns(cfgeo.CfgeoWarning, match="outside every zone"):
            total = model.aggregate(zone, site_effect=site_effect).loc[HOT]
        draws = model.sample(data[HOT : HOT + 1], 600, site_effect=site_effect).loc[HOT]
        assert_allclose([total["pred"], draws.mean()], row["pred"], rtol=0.02)
        assert_allclose([total["pred_sd"], draws.std()], row["pred_sd"], rtol=0.25)
    whole = model.aggregate().iloc[0]
    assert whole["pred_sd"] == pytest.approx(np.sqrt(data["y"].sum()), rel=0.1)  # only the Poisson error of the total


def test_what_the_rows_of_a_village_share_is_the_shrunken_mean():
    data = designs.null_covariate(np.random.default_rng(2), 80, 12, "gaussian", own=0.6, field=0, smooth=False)
    out = cfgeo.fit(data, "y ~ 1").predict()
    villages = data["y"].to_numpy().reshape(80, 12)
    within = villages.var(axis=1, ddof=1).mean() / 12
    shrinkage = 1 - within / villages.mean(axis=1).var(ddof=1)
    expected = villages.mean() + shrinkage * (villages.mean(axis=1) - villages.mean())
    assert_allclose(out["link"][::12], expected, atol=0.1)
    assert_allclose(out["link_sd"], np.sqrt(shrinkage * within), rtol=0.1)
    assert_allclose(out["obs_upper"] - out["link"], stats.norm.ppf(0.975) * np.sqrt(13 * within), rtol=0.03)


@pytest.mark.parametrize("family", ["gaussian", "negbin", "quasipoisson"])
def test_in_other_families_a_lone_rows_own_variation_is_noise(family):
    data = squares()[0]
    copies = data.iloc[[*range(144), *range(35 if family == "gaussian" else 3)]].reset_index(drop=True)
    model = cfgeo.fit(copies, "y ~ 1", family)
    assert "site_effect" not in model.predict()
    assert model.predict(site_effect=False).equals(model.predict())
    with pytest.raises(cfgeo.InputError, match="no layer 'site_effect'.*several rows at a site"):
        model.predict(layers="site_effect")


def test_effects_are_saved_and_pickled(tmp_path):
    model = squares()[1]
    expected = model.predict()
    model.save(tmp_path / "model.cfgeo")
    for copy in (cfgeo.load(tmp_path / "model.cfgeo"), pickle.loads(pickle.dumps(model))):
        assert copy.predict().equals(expected)
        assert copy.coefficients.equals(model.coefficients)


def test_the_switch_is_true_or_false():
    with pytest.raises(cfgeo.InputError, match="True or False"):
        squares()[1].predict(site_effect="no")
