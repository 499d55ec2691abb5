"""The time on its way through fits, predictions, draws, refits and model files."""

import re

import dask_geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import cfgeo
from cfgeo._core.crossfit.terms import changing
from cfgeo._core.types import CHANGING, TIME, TREND
from cfgeo._fit.fitting import refit
from cfgeo._io.modelfile import read_state, write_state
from cfgeo._model import fitted_of
from cfgeo.errors import CfgeoWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::cfgeo.errors.CfgeoWarning")

FORMULA = "cases ~ x + offset(log(pop))"


@pytest.fixture(scope="module")
def few(panel):
    return panel[::3].copy()


@pytest.fixture(scope="module")
def hurdle(few):
    data = few.assign(catch=np.where(few.cases > 4, few.cases / 7, 0), month=few.date.dt.to_period("M"))
    return cfgeo.fit(data, "catch ~ x + factor(month)", "hurdle_gamma", presence="~ month", time="month", threads=1)


def test_the_engine_gets_the_terms_of_time_and_days(monthly, panel):
    problem = fitted_of(monthly).problem
    assert problem.terms[-2:] == (TREND, CHANGING)
    assert_array_equal(problem.inputs[TIME], (panel.date - pd.Timestamp("1970-01-01")).dt.days)


def test_new_rows_may_spell_their_times_in_any_way(monthly, panel, tmp_path):
    rows = panel[::37].reset_index(drop=True)
    expected = monthly.predict(rows)
    assert_allclose(expected.pred, monthly.predict().pred[::37])
    assert_frame_equal(monthly.predict(rows.assign(date=rows.date.dt.strftime("%d %b %Y"))), expected)
    rows.rename(columns={"date": "DATE"}).to_file(tmp_path / "rows.gpkg")
    assert_allclose(monthly.predict(tmp_path / "rows.gpkg").pred, expected.pred)
    lazy = monthly.predict(dask_geopandas.from_geopandas(rows.assign(date=rows.date.astype(str)), npartitions=3))
    assert_allclose(lazy.compute(scheduler="sync").pred, expected.pred)


def test_new_rows_need_a_time_of_the_fitted_kind(monthly, panel):
    for call in (monthly.predict, monthly.sample):
        with pytest.raises(InputError, match="no column 'date'.*fitted in time"):
            call(panel.drop(columns="date"))
        with pytest.raises(InputError, match="numbers. The model was fitted to dates.*2020-01-01 to 2020-08-01"):
            call(panel.assign(date=2020))


def test_a_time_far_outside_the_span_draws_one_warning(monthly, panel):
    monthly.predict(panel[:2].assign(date="2020-12-01"))
    far = panel[:2].assign(date=["2020-03-01", "2202-03-01"])
    for call in (monthly.predict, lambda rows: monthly.sample(rows, draws=2)):
        with pytest.warns(CfgeoWarning) as caught:
            call(far)
        assert sum("2020-08-01: date reaches 2202-03-01 (row 1)" in str(one.message) for one in caught) == 1


def test_rows_without_a_time_are_left_out_and_counted(few):
    data = few.assign(date=few.date.astype(str).mask(few.index < 7, ""))
    with pytest.warns(CfgeoWarning, match=r"3 with missing date \(rows 0, 3, 6\)"):
        model = cfgeo.fit(data, FORMULA, "poisson", time="date", threads=1)
    assert fitted_of(model).left_out == {"missing date": 3}
    assert data.date[0] == ""  # the caller's table is as it was


def test_fits_that_cannot_be_in_time_are_refused(few):
    with pytest.raises(InputError, match="A fit in time is not part of the published algorithm"):
        cfgeo.fit(few, FORMULA, "poisson", time="date", method="holdout")
    with pytest.raises(InputError, match="the same date, 2020-01-01.*leave time= out"):
        cfgeo.fit(few[few.step == 0], FORMULA, "poisson", time="date")


def test_a_stray_time_draws_a_warning(few):
    with pytest.raises(
        CfgeoWarning, match="far from the rest: step is 9999 in row 3, while the others run from 0 to 7"
    ):
        cfgeo.fit(few.assign(step=few.step.mask(few.index == 3, 9999)), FORMULA, "poisson", time="step")


def test_in_a_formula_dates_are_days(few, tmp_path):
    data = few.assign(date=few.date.dt.tz_localize("Asia/Tokyo"))
    data["days"] = (data.date - pd.Timestamp("1970-01-01", tz="UTC")) / pd.Timedelta("1D")
    by_date, by_days = (
        cfgeo.fit(data, f"cases ~ s({name}, period=365.25)", "poisson", time=name, threads=1)
        for name in ("date", "days")
    )
    by_date.save(tmp_path / "model.cfgeo")
    rows = data[:20].assign(date=data.date.dt.tz_convert("UTC"))
    assert_frame_equal(cfgeo.load(tmp_path / "model.cfgeo").predict(rows), by_days.predict(rows))


def test_a_hurdle_is_in_time_in_both_parts(hurdle, few, tmp_path):
    assert "factor(month)[T.2020-02]" in hurdle.parts["amount"].coefficients.index
    assert "month" in hurdle.parts["presence"].coefficients.index
    rows = few[::9].assign(month=few.date.dt.strftime("%Y-%m"))
    predicted = hurdle.predict(rows)
    assert_allclose(predicted.pred, np.prod([part.predict(rows).pred for part in hurdle.parts.values()], axis=0))
    median = hurdle.sample(rows, draws=100).median(axis=1)
    assert ((predicted.pred_lower < median) & (median < predicted.pred_upper)).all()
    hurdle.save(tmp_path / "model.cfgeo")
    assert_frame_equal(cfgeo.load(tmp_path / "model.cfgeo").predict(rows), predicted)


def test_a_refit_keeps_the_time_and_has_its_own_span(monthly, panel):
    early = refit(fitted_of(monthly), np.flatnonzero(panel.step < 2))
    assert early.problem.terms[-2:] == (TREND, CHANGING)
    assert early.time.span == "2020-01-01 to 2020-02-01"


@pytest.mark.parametrize("change", [{"column": "pop!"}, {"layout": "DDMM"}, {"column": "geometry"}])
def test_a_damaged_time_is_refused(monthly, change, tmp_path):
    monthly.save(tmp_path / "model.cfgeo")
    state = read_state(tmp_path / "model.cfgeo")
    write_state(tmp_path / "bad.cfgeo", state | {"time": state["time"] | change})
    with pytest.raises(InputError, match="damaged"):
        cfgeo.load(tmp_path / "bad.cfgeo")


def test_the_summary_gives_the_times_and_the_memories(monthly):
    text = repr(monthly.summary())
    assert "date: 8 times, from 2020-01-01 to 2020-08-01" in text
    assert re.search(r"Memory +in days: trend [\d,.]+; changing field [\d,.]+ at [\d,]+ m", text)
    assert "Steps" not in text
    assert list(monthly.variances.index[:3]) == ["field", "trend", "changing field"]


def test_the_summary_says_where_times_are_rounded(panel, monkeypatch):
    monkeypatch.setattr(changing, "_FREE_SLOTS", 0)
    monkeypatch.setattr(changing, "_SLOTS_PER_ROW", 1)
    model = cfgeo.fit(panel, "cases ~ offset(log(pop))", "poisson", time="step", threads=1)
    assert "in units of step: the changing field rounds the times to 2 at" in repr(model.summary())
