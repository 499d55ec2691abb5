"""Totals by zone and time: which rows they add up, their intervals, and the forms that they are shown in."""

import json

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._predict import dated_rows
from cfgeo.cli import main
from tests.time.conftest import MONTHS

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

AHEAD = pd.Timestamp("2020-09-01")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def by_half(rows, values, column="date"):
    """Time by time, the west and then the east."""
    return pd.Series(np.asarray(values)).groupby([rows[column].to_numpy(), rows.centroid.x.to_numpy() > 405_000]).sum()


def test_a_row_for_each_zone_and_time_adds_up_that_times_rows(monthly, panel, totals):
    assert list(totals.index) == [7, 3] * 9 and list(totals["date"]) == [*MONTHS.repeat(2), AHEAD, AHEAD]
    rows = pd.concat([panel, panel[panel.step == 7].assign(date=AHEAD)])
    assert_allclose(totals["pred"], by_half(rows, monthly.predict(rows)["pred"]))
    assert_allclose(totals["exposure"], by_half(rows, rows["pop"]))
    assert_array_equal(totals["observed"], [*by_half(panel, panel["cases"]), np.nan, np.nan])


def test_intervals_are_those_of_joint_draws_and_grow_in_a_forecast(monthly, panel, totals):
    draws = monthly.sample(draws=400, seed=1)
    spread = np.std([by_half(panel, draws[k]) for k in draws], axis=0)
    assert_allclose(totals["pred_sd"][:-2], spread, rtol=0.25)
    assert (totals["pred_cv"][-2:].to_numpy() > 1.5 * totals["pred_cv"][-4:-2].to_numpy()).all()


def test_rows_without_times_are_repeated_and_one_time_is_a_table_too(monthly, panel, halves, totals):
    cells = panel[panel.step == 0].drop(columns=["date", "step"])
    result = monthly.aggregate(halves, cells, time="2020-03-01", draws=100)
    assert_allclose(result["pred"], totals["pred"][4:6])
    assert "observed" not in result and (result["date"] == MONTHS[2]).all()
    assert cfgeo.plot.maps(result, "rate").get_title("left").startswith("Rate")


def test_every_place_counts_at_every_time_and_a_gap_is_named(monthly, panel):
    gappy = panel.drop([200, 201]).assign(date=lambda rows: rows.date.mask(rows.index == 799))
    with pytest.warns(CfgeoWarning) as caught:
        result = monthly.aggregate(None, gappy, time=MONTHS[1:3], draws=100)
    assert "no date in row 799" in str(caught[0].message)
    assert "2 of 100 places have no row at some of 2020-03-01" in str(caught[1].message)
    assert_allclose(result["pred"], monthly.predict()["pred"].groupby(panel.step).sum()[1:3])


def test_covariates_follow_the_time_or_say_that_they_were_carried(changing):
    data, model = changing
    with pytest.raises(InputError, match="needs 'holiday' at 5"):
        model.aggregate(time=[4, 5])
    with pytest.warns(CfgeoWarning, match="rain changes in time, and some places have no row at 5"):
        ahead = model.aggregate(time=[4, 5], covariates={"holiday": 0}, draws=100, data=data.drop(columns="holiday"))
    last = data[data.step == 4]
    assert_allclose(ahead["pred"], [model.predict(last.assign(step=step))["pred"].sum() for step in (4, 5)])

    cells = last[["x", "pop", "geometry"]]
    wetter = model.aggregate(None, cells, time=[2, 3], covariates=lambda step: {"rain": step / 2}, draws=100)
    expected = model.predict(data.assign(rain=data.step / 2))["pred"].groupby(data.step).sum()
    assert_allclose(wetter["pred"], expected[2:4])
    for given in (last, data[(data.step == 4) | (data.index == 300)]):  # the holiday of step 3 is not carried
        with pytest.warns(CfgeoWarning):
            carried = model.aggregate(None, given, time=[3, 4], covariates={"rain": 1.5}, draws=100)
        assert_allclose(carried["pred"].iloc[0], expected[3])


def test_strata_and_trials_stay_with_their_rows(panel):
    rng = np.random.default_rng(2)
    rows = pd.concat([panel[:300:2].assign(age=age) for age in ("old", "young")], ignore_index=True)
    rows["n"] = rng.integers(20, 40, len(rows))
    rows["share"] = rng.binomial(rows.n, np.where(rows.age == "old", 0.4, 0.2)) / rows.n
    model = cfgeo.fit(rows, "share ~ age", "binomial", weights="n", time="step", threads=1)
    result = model.aggregate(by="age", time=[1, 3], draws=100)
    assert list(result.index) == ["old", "young"] * 2
    assert_allclose(result["exposure"], rows[rows.step > 0].groupby(["step", "age"])["n"].sum())
    change = model.change(0, 2, keep="age")
    assert list(change.index) == list(rows.index[rows.step == 0]) and set(change["age"]) == {"old", "young"}
    link = model.predict()["link"].to_numpy()
    assert_allclose(change["change"], link[rows.step == 2] - link[rows.step == 0], atol=1e-9)


def test_totals_that_cannot_be_made_are_refused(monthly, panel, monkeypatch):
    for keywords, message in [
        ({"by": "date"}, "already gives a row for each date"),
        ({"data": panel[:0]}, "no rows"),
        ({"data": panel.assign(date=None)}, "date is empty in every row"),
        ({"time": 2020}, "fitted to dates"),
    ]:
        with pytest.raises(InputError, match=message):
            monthly.aggregate(**{"time": "last"} | keywords)
    monkeypatch.setattr(dated_rows, "MAX_ROWS", 799)
    with pytest.raises(InputError, match="100 rows at 8 times make 800; the limit is 799"):
        monthly.aggregate(time="all")


def test_each_zone_has_a_panel_with_its_band_and_its_observations(totals):
    figure = cfgeo.plot.series(totals.sample(frac=1, random_state=0).sort_values("name"), label="name")
    east, west = figure.axes
    assert (east.get_title("left"), west.get_title("left")) == ("east", "west")
    assert figure.get_suptitle() == "Rate per unit of pop, with its 95 % interval"
    line, dots = west.lines
    assert_array_equal(line.get_ydata(), totals.loc[7, "rate"])
    assert_array_equal(dots.get_ydata(), totals.loc[7, "observed_rate"])
    band = west.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (totals.loc[7, "rate_lower"].min(), totals.loc[7, "rate_upper"].max())
    assert len(west.patches) == 1 and east.get_ylim() == west.get_ylim()  # the forecast is shaded

    ax = cfgeo.plot.series(totals, "pred", ax=plt.subplots()[1])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["7", "3"]
    numbered = totals.assign(date=totals["date"].dt.month).drop(columns=["observed", "observed_rate"])
    numbered.attrs["cfgeo"]["metadata"]["last_time"] = "9"
    (panel,) = cfgeo.plot.series(numbered.loc[[3]]).axes
    assert len(panel.lines) == 1 and not panel.patches and not (panel.get_xticks() % 1).any()


def test_a_time_with_the_name_of_a_result_is_still_drawn(panel):
    model = cfgeo.fit(panel[:200].rename(columns={"step": "rows"}), "cases ~ x", "poisson", time="rows", threads=1)
    with pytest.warns(CfgeoWarning, match="kept as rows_input"):
        result = model.aggregate(time="all", draws=100)
    assert_array_equal(cfgeo.plot.series(result).axes[0].lines[0].get_xdata(), [0, 1])


def test_series_that_cannot_be_drawn_are_refused(totals):
    many = pd.concat([totals.assign(name=totals.name + str(k)) for k in range(25)])
    for table, keywords, message in [
        (totals.drop(columns="date"), {}, "drawn from what aggregate"),
        (totals[["date", "pred", "geometry"]], {}, "No column has its limits"),
        (totals, {"column": "rows"}, "pred, rate"),
        (totals.reset_index(), {}, "The index does not tell the zones apart"),
        (totals, {"label": "rows"}, "'rows' does not tell"),
        (many, {"label": "name"}, "50 zones are too many"),
        (many[:72], {"label": "name", "ax": plt.subplots()[1]}, "room for 7 zones, not 8"),
    ]:
        with pytest.raises(InputError, match=message):
            cfgeo.plot.series(table, **keywords)


def test_zones_are_mapped_time_by_time(totals):
    figure = cfgeo.plot.maps(totals)
    assert len(figure.axes) == 10
    assert_array_equal(figure.axes[2].collections[0].get_array(), totals["rate"][4:6])
    assert_array_equal(cfgeo.plot.maps(totals, "pred", time="last").collections[0].get_array(), totals["pred"][-2:])
    assert "Rate per unit of pop, 2020-09-01" in cfgeo.plot.explore(totals, tiles=None).get_root().render()
    with pytest.raises(InputError, match="same zones, in one order"):
        cfgeo.plot.explore(totals[1:])


def test_from_the_shell(monthly, halves, totals, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monthly.save("model.cfgeo")
    halves.to_file("halves.gpkg")
    command = ["aggregate", "model.cfgeo", "halves.gpkg", "--draws", "100", "--time", "2020-07-01.."]
    assert main([*command, "--json"]) == 0
    printed = pd.DataFrame(json.loads(capsys.readouterr().out)["results"])
    assert list(printed["date"]) == ["2020-07-01"] * 2 + ["2020-08-01"] * 2
    assert_allclose(printed["pred"], totals["pred"][12:16])
    for out in ("zones.gpkg", "zones.csv", "folder"):
        assert main([*command, "--out", out]) == 0
    assert gpd.read_file("zones.gpkg", layer="zones")["frame_start"].nunique() == 2
    assert "frame_start" not in pd.read_csv("zones.csv")
    assert "ProjectTimeSettings" in (tmp_path / "folder" / "project.qgs").read_text()
