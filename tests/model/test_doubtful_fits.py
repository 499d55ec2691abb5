"""Weights, separation, caps and far places: each gets a right answer, or a word."""

import geopandas as gpd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfgeo
from benchmarks import survey_designs as designs
from cfgeo import CfgeoWarning
from cfgeo._core import glm
from cfgeo._core.crossfit import outer, solver


def villages(family, **design):
    return designs.null_covariate(np.random.default_rng(5), 100, 12, family, own=0.3, field=0.7, smooth=False, **design)


def tabulated(data, by):
    data = data.assign(site=np.arange(len(data)) // 12, half=np.arange(len(data)) % 2, n=1)
    table = data.groupby([*by, "y"], as_index=False).agg({"x": "first", "n": "sum", "geometry": "first"})
    return gpd.GeoDataFrame(table, crs=data.crs)


@pytest.mark.parametrize(
    ("family", "by"), [("binomial", ["site"]), ("binomial", ["site", "half"]), ("poisson", ["site"])]
)
def test_a_table_of_frequencies_gives_the_fit_of_its_rows(family, by):
    data = villages(family)
    data["y"] //= 8 if family == "poisson" else 1
    whole, table = cfgeo.fit(data, "y ~ x", family), cfgeo.fit(tabulated(data, by), "y ~ x", family, weights="n")
    assert "taken as frequencies" in repr(table.summary())
    assert table.coefficients["se"]["x"] == pytest.approx(whole.coefficients["se"]["x"], rel=0.1)
    ours, theirs = table.predict(data), whole.predict(data)
    assert np.sqrt(np.mean(((ours["link"] - theirs["link"]) / theirs["link_sd"]) ** 2)) < 0.3


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbin"])
@pytest.mark.parametrize("weight", [0.01, 250])
def test_equal_sampling_weights_change_nothing(family, weight):
    data = villages("binomial" if family == "binomial" else "poisson").assign(w=weight)
    plain, weighted = cfgeo.fit(data, "y ~ x", family), cfgeo.fit(data, "y ~ x", family, weights="w")
    assert "taken as sampling weights" in repr(weighted.summary())
    assert_allclose(weighted.coefficients, plain.coefficients, atol=1e-3)
    columns = ["link", "link_sd", "obs_lower", "obs_upper"]
    assert_allclose(weighted.predict()[columns], plain.predict()[columns], atol=1e-3)


def test_rates_weighted_by_exposure_are_counts_with_an_offset():
    data = designs.areas(np.random.default_rng(6))
    counts = cfgeo.fit(data, "y ~ offset(log(e))", "poisson").predict()
    with pytest.warns(CfgeoWarning, match="fractional"):
        rates = cfgeo.fit(data, "I(y / e) ~ 1", "poisson", weights="e").predict()
    assert_allclose(rates["pred"], counts["rate"], rtol=0.03)


def test_a_point_process_gives_the_intensity_and_skips_the_checks_of_residuals():
    data = designs.presences(np.random.default_rng(7), background=1000)
    area = np.where(data["y"], 1e-6, 100 / 1500)
    model = cfgeo.fit(data.assign(y=data["y"] / area), "y ~ x", "poisson", weights=area)
    assert model.family == "poisson"
    assert 100 * model.predict(data[:1500])["pred"].mean() == pytest.approx(300, rel=0.1)
    assert model.check()["spatial_correlation"].status == "skipped" and model.check().ok


@pytest.mark.parametrize("method", ["crossfit", "holdout"])
@pytest.mark.parametrize("rows", [3, 40])
@pytest.mark.parametrize("outcome", ["absent", "present", "count"])
def test_a_class_with_one_outcome_gets_about_jeffreys_interval(method, rows, outcome):
    rng = np.random.default_rng(8)
    rare = np.arange(400) < rows
    y = rng.poisson(2, 400) if outcome == "count" else rng.binomial(1, 0.4, 400)
    data = designs.table(rng.uniform(0, 1e4, (400, 2)), y=np.where(rare, int(outcome == "present"), y), rare=rare)
    with pytest.warns(CfgeoWarning, match=f"Partial separation.* {rows} rows.*coefficient of rare") as caught:
        model = cfgeo.fit(data, "y ~ rare", "poisson" if outcome == "count" else "binomial", method=method)
    assert len(caught) == 1 and model.converged
    out = model.predict()[rare]
    limit = 1 - out["pred_lower"] if outcome == "present" else out["pred_upper"]
    jeffreys = stats.gamma.ppf(0.975, 0.5) / rows if outcome == "count" else stats.beta.ppf(0.975, 0.5, rows + 0.5)
    exact = stats.gamma.ppf(0.975, 1) / rows if outcome == "count" else stats.beta.ppf(0.975, 1, rows)
    assert 0.8 * jeffreys < limit.median() < 1.2 * exact
    assert model.residuals("response").notna().all()


@pytest.mark.parametrize(
    ("module", "cap", "words"),
    [(outer, "MAX_ITERATIONS", "variances"), (solver, "MAX_STEPS", "solver"), (glm, "_MAX_STEPS", "plain GLM")],
)
def test_an_iteration_that_stops_at_its_cap_says_so(module, cap, words, monkeypatch, tmp_path):
    data = cfgeo.simulate("fine", 500)
    sound = cfgeo.fit(data, "y ~ x1", "poisson")
    assert sound.converged and sound.check()["convergence"].status == "ok"
    monkeypatch.setattr(module, cap, 1)
    with pytest.warns(CfgeoWarning, match=f"did not converge.*{words}"):
        cfgeo.fit(data, "y ~ x1", "poisson").save(tmp_path / "model.cfgeo")
    model = cfgeo.load(tmp_path / "model.cfgeo")
    assert not model.converged
    assert model.check()["convergence"].status == "warning"
    assert "not converged" in repr(model.summary())


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_cv_of_a_vanishing_probability_keeps_growing(link):
    data = cfgeo.simulate("coarse", 400, family="binomial", seed=2)
    model = cfgeo.fit(data, "y ~ x1", "binomial", link=link)
    with pytest.warns(CfgeoWarning, match="outside the fitted range"):
        out = model.predict(data.iloc[[0] * 40].assign(x1=-np.geomspace(2, 900, 40)))
    assert out["pred"].min() < 1e-11 and out["pred_cv"].iloc[-1] > 1
    assert (np.diff(np.log(out["pred_cv"])) > -0.3).all()


def test_a_prediction_that_is_mostly_prior_says_so():
    rng = np.random.default_rng(4)
    xy = rng.uniform(0, 1e4, (600, 2))
    data = designs.table(xy, y=rng.poisson(np.exp(xy[:, 0] / 1200 - 3 + np.sin(xy[:, 1] / 1500))))
    model = cfgeo.fit(data, "y ~ 1", "poisson")
    beyond = designs.table(np.array([[5e3, 5e3], [5e3, 16_500]]))
    with pytest.warns(CfgeoWarning, match="row 1 are mostly prior.*raises pred"):
        model.predict(beyond)
    with pytest.warns(CfgeoWarning, match="some cells are mostly prior") as caught:
        model.predict_grid(40, mask=7000, layers="pred")
    assert len(caught) == 1
    share = model.predict(beyond, layers="prior_share")["prior_share"]
    assert share[0] < 0.01 and share[1] > 0.3


@pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")
@pytest.mark.parametrize("design", ["fine", "coarse", "multiscale", "clustered", "noise"])
def test_predictions_among_the_data_draw_no_warning(design):
    data = cfgeo.simulate(design, 1000, n_test=500, seed=1)
    model = cfgeo.fit(data[~data["test"]], "y ~ x1 + x2", "poisson")
    assert model.predict(data[data["test"]])["pred"].notna().all()
    assert np.isfinite(model.predict_grid(200, layers="field")["field"]).any()
