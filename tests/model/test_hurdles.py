"""Hurdles, the lognormal family and the estimated Tweedie power, as a user meets them."""

import json
from functools import cache

import dask_geopandas
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special, stats

import cfgeo
from cfgeo._io.modelfile import read_state, write_state
from cfgeo._model import fitted_of
from cfgeo.cli import main
from cfgeo.errors import CfgeoWarning, InputError

HURDLES = ["hurdle_gamma", "hurdle_lognormal", "hurdle_poisson", "hurdle_negbin"]
FORMULA = "y ~ x + offset(log(hours))"
ORIGIN = np.array([500_000.0, 4_000_000.0])


def survey(family="hurdle_gamma", rows=900, seed=0):
    """Each part has its own field; `z` moves the presence alone, and `hours` the amount alone."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 10_000, (rows, 2))
    east, north = xy.T / 10_000 * 2 * np.pi
    x, z = rng.normal(size=(2, rows))
    hours = rng.uniform(0.5, 2, rows)
    chance = special.expit(0.3 + 0.5 * x - 0.8 * z + 1.5 * np.sin(east))
    rate = hours * np.exp(1 - 0.4 * x + 0.8 * np.cos(north))
    if family == "hurdle_gamma":
        amount, size = rate, rng.gamma(2, rate / 2)
    elif family == "hurdle_lognormal":
        amount, size = rate * np.exp(0.7**2 / 2), rate * rng.lognormal(0, 0.7, rows)
    else:
        law = stats.poisson(rate) if family == "hurdle_poisson" else stats.nbinom(2, 1 / (1 + rate / 2))
        amount, size = rate / law.sf(0), law.ppf(rng.uniform(law.pmf(0), 1))
    columns = {"x": x, "z": z, "hours": hours, "y": size * (rng.random(rows) < chance), "truth": chance * amount}
    return gpd.GeoDataFrame(columns, geometry=shapely.points(xy + ORIGIN), crs=32654)


@cache
def fitted(family="hurdle_gamma"):
    return cfgeo.fit(survey(family), FORMULA, family, presence="~ x + z", threads=1)


def numbers(frame):
    return pd.DataFrame(frame).select_dtypes("number")


@pytest.mark.parametrize("family", HURDLES)
def test_a_hurdle_finds_the_truth_with_honest_intervals(family):
    model = fitted(family)
    slopes = model.coefficients.loc[[("presence", "x"), ("presence", "z"), ("amount", "x")]]
    assert (np.abs(slopes["estimate"] - [0.5, -0.8, -0.4]) < 3 * slopes["se"]).all()
    new = survey(family, 1500, seed=1)
    out = model.predict(new.drop(columns="y"))
    assert out["pred"].to_numpy() == pytest.approx(out["presence"] * out["amount"])
    assert out["rate"].to_numpy() == pytest.approx(out["pred"] / new["hours"])
    assert out["pred"].sum() == pytest.approx(new["truth"].sum(), rel=0.1)
    assert new["truth"].between(out["pred_lower"], out["pred_upper"]).mean() > 0.9
    assert (np.abs(np.log(new["truth"]) - out["link"]) < 1.96 * out["link_sd"]).mean() > 0.9
    assert (new["y"] > out["obs_upper"]).mean() < 0.04 < (new["y"] > 0.75 * out["obs_upper"]).mean()
    assert out["field"].to_numpy() == pytest.approx(out["large_scale"] + out["small_scale"])
    residuals = model.residuals()
    assert stats.kstest(residuals["quantile"], "norm").pvalue > 0.001
    assert residuals["pearson"].std() == pytest.approx(1, abs=0.15)
    assert model.check().ok


@pytest.mark.parametrize("family", HURDLES)
def test_totals_draws_and_files_agree_with_predict(family, tmp_path):
    model = fitted(family)
    data = survey(family)
    out = model.predict(exceed=2)
    draws = model.sample(draws=256)
    assert np.median(draws.mean(axis=1) / out["pred"]) == pytest.approx(1, abs=0.04)
    assert np.median(draws.std(axis=1) / out["pred_sd"]) == pytest.approx(1, abs=0.15)
    assert np.abs((draws.div(data["hours"], axis=0) > 2).mean(axis=1) - out["p_exceed"]).mean() < 0.03
    total = model.aggregate(draws=256, level=0.99).iloc[0]
    assert total["pred"] == pytest.approx(out["pred"].sum())
    assert total["pred_sd"] == pytest.approx(draws.sum().std(), rel=0.2)
    assert total["pred_lower"] < data["truth"].sum() < total["pred_upper"]
    assert total["exposure"] == pytest.approx(data["hours"].sum())
    model.save(tmp_path / "model.cfgeo")
    loaded = cfgeo.load(tmp_path / "model.cfgeo")
    pd.testing.assert_frame_equal(loaded.predict(exceed=2), out, check_exact=True)
    assert str(loaded.summary()) == str(model.summary())


def test_the_parts_are_the_models_that_one_would_fit_by_hand():
    data = survey()
    parts = fitted().parts
    by_hand = {
        "presence": cfgeo.fit(data, "I(y > 0) ~ x + z", "binomial"),
        "amount": cfgeo.fit(data[data["y"] > 0], FORMULA, "gamma"),
    }
    for name, model in by_hand.items():
        pd.testing.assert_frame_equal(parts[name].coefficients, model.coefficients)
        pd.testing.assert_frame_equal(parts[name].predict(), model.predict(data))
        assert parts[name].formula == model.formula
        assert model.parts == {}
    assert parts["amount"].residuals("response").isna().equals(data["y"] == 0)


@pytest.mark.parametrize(
    ("formula", "presence"),
    [
        ("y ~ offset(log(hours))", "I(y > 0) ~ 1"),
        ("y ~ offset(log(hours)) + x", "I(y > 0) ~ x"),
        ("sqrt(y) ~ 0 + x + offset(log(hours)) + z", "I(sqrt(y) > 0) ~ 0 + x + z"),
    ],
)
def test_an_offset_scales_the_amount_alone(formula, presence):
    data = survey(rows=150)
    model = cfgeo.fit(data, formula, "hurdle_gamma")
    assert model.parts["presence"].formula == presence
    assert "in the amount only" in str(model.summary())
    once, twice = (model.predict(data.assign(hours=hours)) for hours in (1.0, 2.0))
    assert twice["presence"].equals(once["presence"])
    assert twice["pred"].to_numpy() == pytest.approx(2 * once["pred"])


def test_the_presence_takes_an_offset_of_its_own():
    data = survey(rows=200)
    data.loc[data.index[data["y"] == 0][:2], "hours"] = 0.0
    with pytest.warns(CfgeoWarning, match="2 rows were left out"):
        model = cfgeo.fit(data, "y ~ x", "hurdle_gamma", presence="y ~ offset(log(hours))")
    out = model.predict()
    assert (out.loc[data["hours"] == 0, ["pred", "obs_upper"]] == 0).all(axis=None)
    assert model.residuals("quantile").isna().sum() == 2
    assert "rate" not in out


def test_missing_values_and_no_exposure():
    data = survey(rows=200)
    data.loc[0, "z"] = np.nan
    data.loc[1, ["y", "hours"]] = 0.0
    with pytest.warns(CfgeoWarning, match="1 with missing z .* 1 with zero exposure") as caught:
        model = cfgeo.fit(data, FORMULA, "hurdle_gamma", presence="z")
    assert len(caught) == 1
    out = model.predict()
    assert out.loc[0, ["pred", "link", "presence", "obs_lower", "obs_upper"]].isna().all()
    assert out.loc[1, ["pred", "pred_upper", "obs_upper", "link"]].tolist() == [0, 0, 0, -np.inf]
    assert out.loc[1, "rate"] > 0
    assert model.sample(draws=2)[0].iloc[:2].tolist() == pytest.approx([np.nan, 0], nan_ok=True)


@pytest.mark.parametrize("family", ["hurdle_gamma", "hurdle_poisson"])
def test_grids_and_dask_frames_give_what_rows_do(family):
    model = fitted(family)
    covariates = {"x": 0.5, "z": -1.0, "hours": 2.0}
    cells = model.predict_grid(1000, covariates=covariates, lazy=True, exceed=2).to_geodataframe()
    rows = model.predict(cells[["geometry"]].assign(**covariates), exceed=2)
    pd.testing.assert_frame_equal(numbers(cells), numbers(rows)[list(numbers(cells))], rtol=1e-5)
    assert model.predict_grid(1000, layers=["field", "field_sd", "prior_share"]).layers[0] == "field"
    data = survey(family).head(60)
    lazy = model.predict(dask_geopandas.from_geopandas(data, npartitions=3))
    pd.testing.assert_frame_equal(numbers(lazy.compute()), numbers(model.predict(data)), check_exact=True)


def test_a_rate_needs_the_exposure_only_if_it_depends_on_it():
    keywords = {"covariates": {"x": 0.0, "z": 0.0}, "layers": ["rate", "presence", "link_sd"]}
    assert np.nanmin(fitted().predict_grid(2000, **keywords)["rate"]) > 0
    assert fitted().predict_grid(2000, covariates=keywords["covariates"], layers=["rate"]).layers[0] == "rate"
    with pytest.raises(InputError, match="The grid needs 'hours'"):
        fitted("hurdle_poisson").predict_grid(2000, **keywords)
    amount = fitted("hurdle_poisson").parts["amount"].predict()
    assert amount["rate"].to_numpy() == pytest.approx(amount["pred"] / survey()["hours"])


def test_the_presence_needs_only_its_own_covariates_and_takes_them_from_a_raster(tmp_path):
    data = survey("hurdle_poisson", 200)
    depth = fitted().predict_grid(500, mask=None, layers=["field"]).to_geotiff(tmp_path / "depth.tif")
    model = cfgeo.fit(data, FORMULA, "hurdle_poisson", presence="~ depth", covariates={"depth": depth})
    alone = model.predict_grid(like=depth, covariates={"depth": depth}, layers=["presence", "field"])
    whole = model.predict_grid(like=depth, covariates={"depth": depth, "x": 0, "hours": 1})
    np.testing.assert_array_equal(alone["presence"], whole["presence"])


def test_a_cell_takes_the_site_effect_of_its_polygon():
    rng = np.random.default_rng(0)
    east, north = (ORIGIN + 1000 * np.argwhere(np.ones((15, 15)))).T
    y = (rng.random(225) < 0.7) * (1 + rng.poisson(rng.lognormal(2, 0.7, 225)))
    areas = gpd.GeoDataFrame({"y": y}, geometry=shapely.box(east, north, east + 1000, north + 1000), crs=32654)
    model = cfgeo.fit(areas, "y ~ 1", "hurdle_poisson")
    cells = model.predict_grid(500)
    assert cells["site_effect"][::-2, ::2].T.ravel() == pytest.approx(model.predict()["site_effect"], abs=1e-6)
    assert model.predict_grid(500, site_effect=False)["amount"].std() < cells["amount"].std() / 2


@pytest.mark.parametrize("family", ["hurdle_lognormal", "hurdle_poisson"])
def test_the_smooth_surface_averages_over_the_site_effects(family):
    rng = np.random.default_rng(0)
    sites = survey(rows=120)
    site = np.arange(1200) % 120
    data = sites.iloc[site].reset_index(drop=True)
    present = rng.random(1200) < special.expit(rng.normal(0.5, 1, 120)[site])
    data["y"] = present * (1 + rng.poisson(np.exp(rng.normal(1, 0.5, 120))[site]))
    model = cfgeo.fit(data, "y ~ 1", family)
    own = model.predict()
    smooth = model.predict(site_effect=False)
    elsewhere = model.predict(data.set_geometry(data.translate(5, 5)))
    assert own["pred"].std() > 2 * smooth["pred"].std()
    assert np.corrcoef(own["site_effect"], own["link"])[0, 1] > 0.8
    for name in ("pred", "obs_upper"):
        assert smooth[name].mean() == pytest.approx(elsewhere[name].mean(), rel=0.03)
    assert model.aggregate(site_effect=False, draws=100)["pred"].item() == pytest.approx(smooth["pred"].sum())


def test_each_part_has_its_own_groups(tmp_path):
    rng = np.random.default_rng(0)
    data = survey().assign(boat=np.arange(900) % 12, crew=rng.choice(list("abcdefghij"), 900))
    boats = rng.normal(0, 0.6, 12)
    crews = pd.Series(rng.normal(0, 1.5, 10), list("abcdefghij"))
    data["y"] *= np.exp(boats[data["boat"]]) * (rng.random(900) < special.expit(1 + data["crew"].map(crews)))
    data.loc[data["boat"] == 0, "y"] = 0.0  # a group that the amount never sees
    cfgeo.fit(data, "y ~ x + (1 | boat)", "hurdle_gamma", presence="~ z + (1 | crew)").save(tmp_path / "model.cfgeo")
    model = cfgeo.load(tmp_path / "model.cfgeo")
    place = data.iloc[[0] * 12].reset_index(drop=True)
    by_boat = model.predict(place.assign(boat=np.arange(12)))
    by_crew = model.predict(place.head(10).assign(crew=crews.index))
    assert np.corrcoef(np.log(by_boat["amount"])[1:], boats[1:])[0, 1] > 0.9
    assert np.corrcoef(special.logit(by_crew["presence"]), crews)[0, 1] > 0.8
    assert by_boat["presence"].nunique() == by_crew["amount"].nunique() == 1
    assert by_boat["link_sd"].idxmax() == 0
    assert model.aggregate(draws=100)["pred"].item() == pytest.approx(model.predict()["pred"].sum())
    assert model.residuals("quantile").std() == pytest.approx(1, abs=0.1)
    assert np.nanmin(model.predict_grid(2000, covariates={"x": 0, "z": 0})["pred"]) > 0


@pytest.mark.parametrize("family", ["hurdle_lognormal", "hurdle_negbin"])
def test_each_part_has_its_own_curves_and_slopes(family):
    model = cfgeo.fit(survey(family), "y ~ s(hours) + svc(x)", family, presence="~ s(z) + x")
    assert np.diff(model.effects("z", at=[-1, 1]).loc["presence", "effect"]) == pytest.approx(-1.6, abs=0.5)
    assert np.diff(model.effects("hours", at=[0.6, 1.8]).loc["amount", "effect"]) == pytest.approx(np.log(3), abs=0.4)
    assert {("presence", "s(z)"), ("amount", "s(hours)")} <= set(model.variances.index)
    assert "coef_x" not in model.predict()
    assert model.parts["amount"].predict(layers="coef_x")["coef_x"].mean() == pytest.approx(-0.4, abs=0.15)
    with pytest.raises(InputError, match="The layer coef_x belongs to each part"):
        model.predict(layers=["pred", "coef_x"])


def test_covariates_far_from_the_data_and_remote_thresholds_draw_one_warning_each():
    far = survey().head(5).assign(x=40.0)
    for call in (fitted().predict, fitted().sample):
        with pytest.warns(CfgeoWarning, match="x reaches 40") as caught:
            call(far)
        assert len(caught) == 1
    with pytest.warns(CfgeoWarning, match="makes p_exceed 1 everywhere"):
        assert fitted().predict(exceed=0)["p_exceed"].to_numpy() == pytest.approx(1)


@pytest.mark.parametrize("family", ["hurdle_lognormal", "hurdle_negbin"])
def test_cross_validation_scores_the_whole_response(family):
    scores = cfgeo.cross_validate(fitted(family), folds=2).scores
    assert (scores.loc["cfgeo", ["deviance", "crps"]] < scores.loc["glm", ["deviance", "crps"]]).all()
    assert scores["coverage"].between(0.92, 0.98).all()


def test_the_summary_the_page_and_the_geopackage_show_both_parts(tmp_path):
    model = fitted("hurdle_negbin")
    for text in (str(model.summary()), model.summary()._repr_html_()):
        assert all(word in text for word in ("hurdle_negbin", "Presence", "truncated_negbin", "Alpha"))
    assert "hurdle_negbin, 900 rows" in repr(model)
    assert model.check()["outliers"].finding.startswith("Amount: ")
    table = cfgeo.diagnostics.calibration(model)
    assert table["observed"].between(table["lower"], table["upper"]).sum() >= 8
    titles = [ax.get_title(loc="left") for ax in model.plot().axes]
    plt.close("all")
    assert {"Probability of presence", "Expected amount, if present", "Scales of the amount"} <= set(titles)
    for ask in (model.plot_loss, lambda: fitted_of(model).fit.estimate):
        with pytest.raises(InputError, match=r"belongs to each part of a hurdle. Ask model.parts"):
            ask()
    path = model.to_gpkg(tmp_path / "out.gpkg")
    assert gpd.read_file(path, layer="coefficients")["part"].tolist() == ["presence"] * 3 + ["amount"] * 2
    assert set(gpd.read_file(path, layer="scales")["part"]) == {"presence", "amount"}


def test_the_command_line(tmp_path, capsys):
    path = str(tmp_path / "survey.gpkg")
    survey(rows=200).to_file(path)
    assert main(["fit", path, "y ~ x", "--family", "hurdle_gamma", "--presence", "~ z", "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["parts"]["presence"]["coefficients"]) == ["Intercept", "z"]
    assert main(["fit", path, "y ~ x", "--family", "tweedie", "--estimate-power", "--json"]) == 0
    assert 1 < json.loads(capsys.readouterr().out)["power"] < 2
    assert main(["fit", path, "y ~ x", "--family", "tweedie", "--power", "2"]) != 0
    assert "give --estimate-power" in capsys.readouterr().err
    assert main(["fit", path, "y ~ x", "--family", "tweedie", "--power", "1.2", "--estimate-power"]) != 0
    assert "not both" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda d: d["y"] + 1, {}, "y has no zeros.*family='gamma'"),
        (lambda d: d["y"] * (d.index < 9), {}, r"positive in only \d rows.*family='binomial'"),
        (lambda d: 1.0 * (d["y"] > 0), {}, "y is 1 wherever it is positive"),
        (lambda d: d["y"] - 1, {}, "is negative in rows"),
        (lambda d: d["y"], {"family": "hurdle_poisson"}, "not a whole number"),
        (lambda d: d["y"], {"family": "truncated_poisson"}, "use a hurdle family"),
        (lambda d: d["y"], {"family": "lognormal"}, "family='hurdle_lognormal'"),
        (lambda d: d["y"], {"family": "tweedie", "presence": "~ x"}, "belongs to the hurdle families"),
        (lambda d: d["y"], {"presence": "z ~ x"}, "Its response is whether y is above 0"),
        (lambda d: d["y"], {"presence": "~ y"}, "on both sides"),
        (lambda d: d["y"], {"presence": ["x"]}, "must be text"),
        (lambda d: d["y"], {"presence": "~ depth"}, "depth"),
        (lambda d: d["y"], {"formula": "cbind(y, hours) ~ x"}, "not cbind"),
        (lambda d: d["y"] * (d["z"] < 1), {"formula": "y ~ I(1 * (z >= 1))", "presence": "x"}, "amount cannot be"),
        (lambda d: d["y"] * (d["kind"] != "c"), {"formula": "y ~ s(x, by=kind)", "presence": "x"}, "kind is c"),
        (lambda d: d["y"] * (d["kind"] != "c"), {"formula": "y ~ kind", "presence": "x"}, "0 wherever kind is c"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_cure(change, keywords, message):
    data = survey(rows=120).assign(kind=list("abc") * 40)
    with pytest.raises(InputError, match=message):
        cfgeo.fit(data.assign(y=change(data)), **{"formula": "y ~ x", "family": "hurdle_gamma"} | keywords)


@pytest.mark.parametrize("family", [*HURDLES, "lognormal", "tweedie"])
def test_the_published_method_refuses_each_addition(family):
    power = "estimate" if family == "tweedie" else None
    with pytest.raises(InputError, match=f"The {family} family.* is not part of the published algorithm"):
        cfgeo.fit(survey(rows=20), "y ~ x", family, power=power, method="holdout")


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: state.update(hurdle="hurdle_poisson"),
        lambda state: state.update(hurdle="gamma"),
        lambda state: state["amount"].update(used=np.roll(state["amount"]["used"], 1)),
        lambda state: state["amount"]["fit"]["estimate"]["family"].update(name="hurdle_gamma"),
    ],
)
def test_parts_that_do_not_belong_together_are_damage(damage, tmp_path):
    path = tmp_path / "model.cfgeo"
    fitted().save(path)
    state = read_state(path)
    damage(state)
    write_state(path, state)
    with pytest.raises(InputError, match="damaged"):
        cfgeo.load(path)


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_lognormal_is_the_gaussian_on_the_log_in_the_responses_units(weights):
    data = survey("hurdle_lognormal").query("y > 0").assign(w=lambda d: 1000 * np.exp(d["z"] / 3))
    ours = cfgeo.fit(data, "y ~ x", "lognormal", weights=weights)
    of_log = cfgeo.fit(data, "log(y) ~ x", weights=weights)
    pd.testing.assert_frame_equal(ours.coefficients, of_log.coefficients)
    out = ours.predict()
    expected = of_log.predict()
    assert out["link"].equals(expected["link"])
    for name in ("obs_lower", "obs_upper"):
        assert out[name].to_numpy() == pytest.approx(np.exp(expected[name]), rel=0.02)
    assert out["pred"].sum() == pytest.approx(data["y"].sum(), rel=0.06)
    assert ours.aggregate(draws=100)["pred"].item() == pytest.approx(out["pred"].sum())
    assert ours.residuals("quantile").to_numpy() == pytest.approx(of_log.residuals("quantile"), abs=0.01)
    assert "lognormal, log link, sigma 0." in str(ours.summary())


def test_a_loaded_tweedie_estimates_its_power_again_in_each_fold(tmp_path):
    model = cfgeo.fit(survey(rows=300), "y ~ x", "tweedie", power="estimate")
    assert "\nPower " in str(model.summary())
    model.save(tmp_path / "model.cfgeo")
    scores = [cfgeo.cross_validate(one, folds=2).scores for one in (model, cfgeo.load(tmp_path / "model.cfgeo"))]
    pd.testing.assert_frame_equal(*scores)


def test_a_tweedie_power_is_not_estimated_from_copies_of_the_rows():
    rows = survey(rows=100)
    with pytest.raises(InputError, match="the 200 rows lie at 100 sites, .* Keep one of each"):
        cfgeo.fit(pd.concat([rows, rows], ignore_index=True), "y ~ x", "tweedie", power="estimate")
