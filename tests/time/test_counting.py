"""Events counted by cell and period."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm

import cfgeo
from cfgeo import CfgeoWarning, InputError, count_events
from cfgeo.cli import main

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

WEST, SOUTH = 400_000, 300_000
BOX = shapely.box(WEST, SOUTH, WEST + 2000, SOUTH + 1000)


def at(times, east=500):
    x = np.broadcast_to(WEST + np.asarray(east), len(times))
    return gpd.GeoDataFrame({"t": times}, geometry=gpd.points_from_xy(x, x * 0 + SOUTH + 500), crs=27700)


def by_period(times, **keywords):
    """The start, count and duration of each period in the western cell."""
    cells = count_events(at(times), BOX, 1000, time="t", **keywords)
    assert not cells["count"][1::2].any()
    west = cells[::2]
    return [str(start).removesuffix(" 00:00:00") for start in west.t], west["count"].tolist(), west.duration.tolist()


def test_counts_equal_a_cross_table_with_its_empty_months():
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.uniform(0, 182, 300), "D")
    events = at(days, rng.uniform(0, 2000, 300)).assign(w=rng.random(300))[days.month != 3]
    cells = count_events(events, BOX, 1000, time="t", period="M", weights="w")
    truth = pd.crosstab(events.t.dt.month, events.geometry.x > WEST + 1000, events.w, aggfunc="sum")
    np.testing.assert_allclose(cells["count"].to_numpy().reshape(6, 2), truth.reindex(range(1, 7), fill_value=0))
    assert cells.t[::2].tolist() == list(pd.date_range("2020-01-01", periods=6, freq="MS"))
    assert cells.duration[::2].tolist() == [31, 29, 31, 30, 31, 30]
    assert cells.geometry[::2].nunique() == 1


DAYS = ["2024-01-06", "2024-01-07", "2024-01-08", "2024-01-22"]  # from a Saturday


@pytest.mark.parametrize(
    ("times", "keywords", "expected"),
    [
        (DAYS[:3], {"period": "week"}, (["2024-01-01", "2024-01-08"], [2, 1], [7, 7])),
        (DAYS[:3], {"period": "W-SAT"}, (["2023-12-31", "2024-01-07"], [1, 2], [7, 7])),
        (DAYS, {"period": "2W"}, (["2024-01-01", "2024-01-15"], [3, 1], [14, 14])),
        (DAYS, {"period": "10 days"}, (["2024-01-06", "2024-01-16"], [3, 1], [10, 10])),
        (
            DAYS,
            {"period": "MS", "span": ("2023-12-22", "2024-01-22")},
            (["2023-12-01", "2024-01-01"], [0, 4], [10, 22]),
        ),
        (DAYS, {"period": "M", "span": ("2024-01", "2024-02")}, (["2024-01-01", "2024-02-01"], [4, 0], [31, 29])),
        (DAYS, {"period": "Y", "span": (DAYS[0], "2024-01-22 12:00")}, (["2024-01-01"], [4], [16.5])),
        ([2011, 2013, 2013], {}, (["2011", "2012", "2013"], [1, 0, 2], [1, 1, 1])),
        ([2011, 2013, 2013], {"period": "2", "span": (2011, 2013)}, (["2011", "2013"], [1, 2], [2, 1])),
        ([0.1, 0.3], {"period": 0.1}, (["0.1", "0.2", "0.3"], [1, 0, 1], [0.1] * 3)),
        (["2024-01", "2024-03"], {}, (["2024-01", "2024-02", "2024-03"], [1, 0, 1], [31, 29, 31])),
        (["2024-01", "2024-02"], {"period": "M"}, (["2024-01", "2024-02"], [1, 1], [31, 29])),
        (["2024-02", "2024-03", "2024-04"], {"period": "Q"}, (["2024-01", "2024-04"], [2, 1], [91, 91])),
    ],
)
def test_periods(times, keywords, expected):
    assert by_period(times, **keywords) == expected


def test_days_begin_at_local_midnight_and_hours_pass_evenly():
    times = pd.to_datetime(["2024-10-26 23:30", "2024-10-27 00:30", "2024-10-27 01:30"], utc=True)
    times = times.tz_convert("Europe/London")  # 00:30 and 01:30 in summer time, then 01:30 again
    assert by_period(times, period="D") == (["2024-10-27 00:00:00+01:00"], [3], [pytest.approx(25 / 24)])
    assert by_period(times, period="h")[1] == [1, 1, 1]


def test_events_that_are_not_counted_are_told_by_cause():
    events = at([*DAYS, None, None], [500, 500, 5000, 500, 500, 5000])
    message = "4 of 6 events are not counted: 2 outside the study area, 1 without a t, 1 outside the span"
    with pytest.warns(CfgeoWarning, match=message):
        cells = count_events(events, BOX, 1000, time="t", period="W", span=["2024-01-01", "2024-01-14"])
    assert (cells["count"].sum(), cells.attrs["events_left_out"]) == (2, 4)


def test_a_period_that_is_only_partly_recorded_draws_a_warning():
    def daily(first, last, frequency="D"):
        return pd.date_range(first, last, freq=frequency).repeat(30)

    for name, times in {"first": daily("2024-01-20", "2024-03-31"), "last": daily("2024-01-01", "2024-03-10")}.items():
        with pytest.warns(CfgeoWarning, match=f"only part of the {name} period.*span="):
            by_period(times, period="M")
    by_period(daily("2024-01-01", "2024-02-29"), period="M")
    by_period(daily("2024-01-01", "2024-06-01", "MS"), period="M")
    by_period(daily("2024-01-01", "2024-01-26", "B"), period="W")


@pytest.mark.parametrize(
    ("times", "keywords", "message"),
    [
        (DAYS, {}, "period= must be D for days.*not None"),
        (DAYS, {"period": "fortnight"}, "not 'fortnight'"),
        (DAYS, {"period": "Q-XYZ"}, "not 'Q-XYZ'"),
        ([1, 2], {"period": "M"}, "numbers, so period= must be a positive whole number"),
        ([1.5, 2], {}, "must be a positive number"),
        (["2024-W01", "2024-W09"], {"period": "M"}, "weeks.*do not fit into"),
        ([None, None], {}, "No event has a t"),
        (DAYS, {"period": "W", "span": "2024"}, "first and the last time"),
        (DAYS, {"period": "W", "span": DAYS[::-3]}, "ends before it begins"),
        (DAYS, {"period": "W", "span": ("2020-01-01", "2020-02-01")}, "No event lies within span="),
        (DAYS, {"period": "W", "name": "duration"}, "is taken"),
        (["1900-01-01", *DAYS], {"period": "h"}, "1,087,... periods.*stray"),
        (DAYS, {"period": "min", "cell_size": 20}, "5,000 cells by 23,041 periods.*limit"),
        (DAYS, {"period": "W", "time": None}, "name the column"),
    ],
)
def test_refusals(times, keywords, message):
    with pytest.raises(InputError, match=message):
        count_events(at(times), BOX, **{"cell_size": 1000, "time": "t"} | keywords)


def test_the_column_of_times_keeps_clear_of_the_results():
    with pytest.raises(InputError, match="column 'duration' of its own"):
        count_events(at([1, 2]).rename(columns={"t": "duration"}), BOX, 1000, time="duration")


def test_the_events_of_the_city_add_up_to_its_weeks():
    events = cfgeo.datasets.city_events()
    weekly = cfgeo.datasets.load("city_weekly")
    assert events.attrs["simulated"] and weekly.attrs["simulated"]
    cells = count_events(events, cfgeo.datasets.load("city"), 1000, time="date", period="W")
    counted = cells.set_index([cells.date, cells.bounds.minx, cells.bounds.miny])["count"]
    given = weekly.set_index([weekly.week, weekly.bounds.minx, weekly.bounds.miny]).cases
    assert counted.sort_index().tolist() == given.sort_index().tolist()
    truth = np.log(weekly.true_rate * weekly.people)
    fit = sm.GLM(weekly.cases, sm.add_constant(truth), sm.families.Poisson()).fit()
    assert (abs(fit.params - [0, 1]) < 3 * fit.bse).all()


@pytest.mark.parametrize("out", ["cells.gpkg", "cells.parquet"])
def test_counting_from_the_shell(out, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gpd.GeoSeries([BOX], crs=27700).to_file("area.gpkg")
    (tmp_path / "events.csv").write_text("x;y;Onset\n400500;300500;31.01.2024\n401500;300500;01.03.2024\n")
    command = "count events.csv --crs EPSG:27700 --area area.gpkg --cell-size 1000 --time onset --period M --out"
    assert main([*command.split(), out, "--json"]) == 0
    assert json.loads(capsys.readouterr().out).items() >= {"events": 2, "cells": 2, "periods": 3}.items()
    cells = cfgeo.read(out)
    assert cells["count"].tolist() == [1, 0, 0, 0, 0, 1]
    assert cells.onset[4] == pd.Timestamp("2024-03-01")
    assert main([*command.split(), "cells.shp"]) == 1
    assert "not to cells.shp" in capsys.readouterr().err
