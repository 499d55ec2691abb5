import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import cfgeo
from cfgeo.diagnostics import calibration, residuals


def test_the_four_kinds(model, counts):
    table = model.residuals()
    y, pred = counts["y"], table["pred"]
    assert table.index.equals(counts.index)
    assert table.geometry.equals(counts.geometry)
    assert_allclose(table["response"], y - pred)
    assert_allclose(table["pearson"], (y - pred) / np.sqrt(pred))
    assert_allclose(table["deviance"], np.sign(y - pred) * np.sqrt(2 * special.kl_div(y, pred)), atol=1e-7)
    assert stats.kstest(table["quantile"], "norm").pvalue > 0.01
    for kind in ("response", "pearson", "deviance", "quantile"):
        assert_array_equal(residuals(model, kind), table[kind])
    assert not residuals(model, "quantile", seed=1).equals(table["quantile"])


@pytest.mark.parametrize(("method", "share"), [("crossfit", 1.0), ("holdout", 0.25)])
def test_an_out_of_fold_prediction_has_not_seen_its_row(method, share):
    data = cfgeo.simulate("fine", 1200, family="gaussian")
    model = cfgeo.fit(data, "y ~ x1 + x2", method=method)
    table, in_sample = model.residuals(), data["y"] - model.predict()["pred"]
    held = table["out_of_fold"]
    assert held.mean() == share
    assert table["response"][held].var() > 1.1 * in_sample[held].var()
    assert_allclose(table["response"][~held], in_sample[~held])


def test_trials_weigh_in_and_rows_left_out_are_nan(counts, rng):
    data = counts.iloc[:500].assign(n=rng.integers(1, 40, 500))
    data["k"] = rng.binomial(data["n"], special.expit(data["link"]))
    data.loc["site7", "x1"] = np.nan
    with pytest.warns(cfgeo.CfgeoWarning, match="left out"):
        table = cfgeo.fit(data, "cbind(k, n - k) ~ x1 + x2", "binomial").residuals()
    assert table.index[table["quantile"].isna()].tolist() == ["site7"]
    p = table["pred"]
    assert_allclose(table["pearson"], (data["k"] - data["n"] * p) / np.sqrt(data["n"] * p * (1 - p)))
    assert table["quantile"].std() == pytest.approx(1, abs=0.12)


def test_calibration_holds_for_a_right_model_and_fails_for_a_wrong_one(model, counts):
    good, held = calibration(model), model.residuals().query("out_of_fold")
    assert good["rows"].sum() == len(held)
    assert good["predicted"].is_monotonic_increasing
    assert good["rows"] @ good["observed"] == pytest.approx(held["observed"].sum())
    assert good["observed"].between(good["lower"], good["upper"]).sum() >= 8
    bad = calibration(cfgeo.fit(counts.assign(y=np.exp(2 * counts["x1"])), "y ~ x1"))
    assert bad["observed"].between(bad["lower"], bad["upper"]).sum() <= 5


def test_bad_arguments(model):
    with pytest.raises(cfgeo.InputError, match="response, pearson"):
        residuals(model, "working")
    with pytest.raises(cfgeo.InputError, match="bins"):
        calibration(model, 0)
