"""The default intervals of zones, which are solved for, agree with those of many draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cfgeo
from cfgeo._predict import zones


def simulated(family, design="multiscale", n=900):
    data = cfgeo.simulate(design, n, family=family, n_test=400)
    x, y = (np.floor((values - values.min()) / 2000.1) for values in (data.geometry.x, data.geometry.y))
    return data.assign(zone=5 * x + y, group=(np.arange(len(data)) % 9).astype(str))


def solved(monkeypatch, model, **keywords):
    with monkeypatch.context() as patch:
        patch.delattr(zones, "draw_sums")
        return model.aggregate(**keywords)


def assert_alike(ours, drawn, name="pred"):
    """3,000 draws give an SD to 2 % and a limit to 3 %."""
    assert_allclose(ours[name], drawn[name])
    ratios = [ours[f"{name}_sd"] / drawn[f"{name}_sd"]]
    ratios += [(ours[name + side] - ours[name]) / (drawn[name + side] - ours[name]) for side in ("_lower", "_upper")]
    assert_allclose(ratios, 1, atol=0.15)
    assert_allclose(np.mean(ratios, axis=1), 1, atol=0.04)


@pytest.mark.parametrize(
    ("family", "formula"),
    [("gaussian", "y ~ s(x1) + x2"), ("poisson", "y ~ x1 + x2 + (1 | group)"), ("binomial", "y ~ x1 + x2")],
)
def test_they_agree_at_training_rows_and_new_sites(monkeypatch, family, formula):
    data = simulated(family)
    model = cfgeo.fit(data[~data.test], formula, family)
    for rows in (None, data[data.test]):
        keywords = {"data": rows, "by": "zone", "statistic": "mean", "exceed": data.mu.mean()}
        ours, drawn = solved(monkeypatch, model, **keywords), model.aggregate(**keywords, draws=3000)
        assert_alike(ours, drawn)
        assert_allclose(ours.p_exceed, drawn.p_exceed, atol=0.04)


def test_they_agree_in_time(monkeypatch):
    sites = simulated("poisson")[:120]
    rng = np.random.default_rng(0)
    wave = sites.geometry.x / 1500
    panel = pd.concat([sites.assign(t=t, y=rng.poisson(np.exp(1 + np.sin(wave + t / 2)))) for t in range(6)])
    model = cfgeo.fit(panel.assign(zone=panel.zone // 10), "y ~ 1", "poisson", time="t")
    keywords = {"by": "zone", "time": range(7)}
    assert_alike(solved(monkeypatch, model, **keywords), model.aggregate(**keywords, draws=3000))


def test_a_mean_and_a_rate_with_trials_are_each_solved_for(monkeypatch):
    data = simulated("binomial").assign(n=lambda table: 1 + np.arange(len(table)) % 20)
    data["k"] = np.random.default_rng(0).binomial(data.n, data.mu)
    model = cfgeo.fit(data, "cbind(k, n - k) ~ x1 + x2", "binomial")
    keywords = {"by": "zone", "statistic": "mean"}
    ours, drawn = solved(monkeypatch, model, **keywords), model.aggregate(**keywords, draws=3000)
    assert_alike(ours, drawn)
    assert_alike(ours, drawn, "rate")


def test_a_zone_without_exposure_is_certainly_zero(monkeypatch, model, points):
    rows = points.assign(pop=points["pop"].where(points.use != "shop", 0))
    totals = solved(monkeypatch, model, data=rows, by="use")
    assert totals.loc["shop", ["pred", "pred_sd", "pred_lower", "pred_upper"]].tolist() == [0] * 4
    assert (totals.pred_sd.drop("shop") > 0).all()


def test_the_threads_change_nothing(monkeypatch):
    data = simulated("poisson", "coarse", 33_000)  # enough rows for two threads to share
    models = (cfgeo.fit(data, "y ~ x1 + x2", "poisson", threads=threads) for threads in (1, 2))
    assert_frame_equal(*(solved(monkeypatch, model, by="zone") for model in models), check_exact=True)


@pytest.mark.filterwarnings("ignore::cfgeo.CfgeoWarning")
def test_totals_that_are_far_from_linear_or_entangled_are_drawn():
    data = simulated("poisson")
    model = cfgeo.fit(data[data.zone < 10], "y ~ x1 + x2", "poisson")
    unseen = data[data.zone >= 15]
    for keywords in (
        {"data": unseen},
        {"data": unseen.assign(x1=1000.0)},
        {"data": unseen.assign(own=np.arange(len(unseen))), "by": "own"},
    ):
        assert_frame_equal(model.aggregate(**keywords), model.aggregate(**keywords, draws=1000))
