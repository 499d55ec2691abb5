"""Cross-validation by sites and by the last times, and the test for correlation in time."""

import geopandas as gpd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfgeo
from cfgeo import InputError
from cfgeo.cli import main
from tests.time.conftest import MONTHS

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")


@pytest.fixture(scope="module")
def static(panel):
    return cfgeo.fit(panel, "cases ~ x + offset(log(pop))", "poisson", threads=1)


def test_folds_hold_out_whole_sites(monthly, panel):
    result = cfgeo.cross_validate(monthly, folds=2)
    assert result.description.startswith("2 random folds of whole sites")
    assert (result.predictions["fold"].groupby(panel.x).nunique() == 1).all()


def test_the_last_times_are_forecast_from_the_earlier_ones_alone(monthly, panel):
    result = cfgeo.cross_validate(monthly, last=2)
    held = panel.step >= 6
    earlier = cfgeo.fit(panel[~held], monthly.formula, "poisson", time="date", threads=1)
    assert_allclose(result.predictions["pred"][held], earlier.predict(panel[held])["pred"])
    assert result.predictions.loc[~held, ["fold", "pred", "glm_pred"]].isna().all(axis=None)
    assert list(result.fold_scores.index.unique("fold")) == list(MONTHS[6:])
    assert result.description.startswith("Forecasts of the last 2 time(s), from a fit up to 2020-06-01")
    share = cfgeo.cross_validate(monthly, last=0.25)
    assert_allclose(share.fold_scores.to_numpy(), result.scores.to_numpy())


def test_models_are_compared_by_their_forecasts(monthly, static):
    table = cfgeo.compare({"in time": monthly, "static": static}, last=1)
    assert list(table.index) == ["in time", "static"] and "; 100 rows" in table.attrs["description"]


def test_forecasts_that_cannot_be_scored_are_refused(monthly, static):
    for model, keywords, message in [
        (static, {"last": 1}, "needs a model that was fitted with time="),
        (monthly, {"last": 7}, "leaves fewer than 2 of the 8 times"),
        (monthly, {"last": "2020-08"}, "a number of times"),
        (monthly, {"last": True}, "a number of times"),
        (monthly, {"last": 1, "folds": 3}, "takes no folds, blocks or groups"),
    ]:
        with pytest.raises(InputError, match=message):
            cfgeo.cross_validate(model, **keywords)


def test_from_the_shell(monthly, tmp_path, capsys):
    monthly.save(tmp_path / "model.cfgeo")
    assert main(["validate", str(tmp_path / "model.cfgeo"), "--last", "1", "--out", str(tmp_path / "a.gpkg")]) == 0
    assert "from a fit up to 2020-07-01" in capsys.readouterr().out


def test_a_static_fit_to_data_that_change_is_told_to_take_the_time(monthly, static):
    assert monthly.check()["temporal_correlation"].status == "ok"
    verdict = static.check()["temporal_correlation"]
    assert verdict.status == "warning" and "time='date'" in verdict.remedy


def test_sites_seen_once_are_not_tested(panel):
    once = panel[panel.index % 100 % 8 == panel.step]
    assert (
        cfgeo.fit(once, "cases ~ x", "poisson", time="date", threads=1).check()["temporal_correlation"].status
        == "skipped"
    )
    assert "temporal_correlation" not in cfgeo.fit(once, "cases ~ x", "poisson", threads=1).check().to_dict()


@pytest.mark.parametrize(("drifts", "status"), [(False, "ok"), (True, "warning")])
def test_sites_that_drift_on_their_own_are_found(drifts, status):
    """Pairs of sites lie too close for any scale of the field to tell apart."""
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.uniform(400_000, 410_000, (2, 30)).repeat(2, axis=1) + rng.normal(size=(2, 60)), 12)
    noise = rng.normal(size=(12, 60))
    rows = {"step": np.arange(12).repeat(60), "level": (noise.cumsum(axis=0) if drifts else noise).ravel()}
    data = gpd.GeoDataFrame(rows, geometry=gpd.points_from_xy(x, y), crs=27700)
    verdict = cfgeo.fit(data, "level ~ 1", time="step", threads=1).check()["temporal_correlation"]
    assert verdict.status == status and ("(1 | site:year)" in verdict.remedy) == drifts
