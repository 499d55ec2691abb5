"""Grids in time: their values, their covariates, and the forms that they are written and drawn in."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import cfgeo
from cfgeo import CfgeoWarning, InputError, Surface
from cfgeo._io.write import animation
from cfgeo.cli import main
from tests.time.conftest import MONTHS, SIDE

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

LAYERS = ["rate", "field", "persistent"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def series(monthly):
    return monthly.predict_grid(time="all", threads=1)


def as_maps(column):
    """The rows of the panel, which run northwards, as `(time, row, column)`."""
    return column.to_numpy().reshape(-1, SIDE, SIDE)[:, ::-1]


def test_each_map_is_the_prediction_for_the_rows_of_its_time(monthly, series):
    rows = monthly.predict()
    assert list(series.times) == list(MONTHS) and series.shape == (SIDE, SIDE)
    for name in series.layers:
        assert_allclose(series[name], as_maps(rows[name]), rtol=1e-6, atol=1e-9, err_msg=name)
    assert "8 times, 2020-01-01 to 2020-08-01" in repr(series)


def test_one_time_gives_a_map_and_a_list_gives_a_series(monthly, series):
    for one in (monthly.predict_grid(time="2020-03-01", layers="field"), series.at(MONTHS[2])):
        assert one.times is None and one.metadata["time"] == "2020-03-01" and "times" not in one.metadata
        assert_array_equal(one["field"], series["field"][2])
    lazy = monthly.predict_grid(time="all", layers="field", lazy=True)
    for time, steps in [
        ([MONTHS[5], "2020-02-01"], [1, 5]),
        (iter(MONTHS[:1]), [0]),
        (slice("2020-04", None, 2), [3, 5, 7]),
    ]:
        assert_array_equal(lazy.at(time)["field"], series["field"][steps])
    assert lazy.at("last").lazy
    assert_array_equal(lazy.at("last")["field"], series["field"][-1])
    assert_array_equal(monthly.predict_grid(layers="persistent")["persistent"], series["persistent"][0])


def test_tiles_and_dask_give_the_same_series(monthly, tmp_path):
    keywords = {"time": ["2020-01-15", "2020-09-01"], "layers": ["field", "trend"], "mask": None, "threads": 1}
    lazy = monthly.predict_grid(38, lazy=True, **keywords)
    held = lazy.compute()
    assert min(held.shape) > 256  # four tiles
    corner = held.to_geodataframe().iloc[[0, -1]]
    rows = monthly.predict(corner.set_geometry(corner.centroid), layers="field")
    assert_allclose(rows["field"], held["field"].ravel()[[0, -1]])
    assert_array_equal(lazy.to_xarray()["field"].compute(scheduler="sync"), held["field"])
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        lazy.to_geotiff(tmp_path / "series.tif")
    with rasterio.open(tmp_path / "series.tif") as file:
        assert_array_equal(file.read(), np.vstack([held["field"], held["trend"]]).astype(np.float32))
        assert file.overviews(1) == [2]


def test_covariates_of_the_training_polygons_follow_the_time(changing):
    _, model = changing
    assert_allclose(model.predict_grid(time="all", layers="pred")["pred"], as_maps(model.predict()["pred"]), rtol=1e-6)


def test_a_forecast_says_which_covariates_it_lacks_or_carries_on(changing):
    data, model = changing
    with pytest.raises(InputError, match="needs 'holiday' at 5, when no training row gives it"):
        model.predict_grid(time=[4, 5])
    with pytest.warns(CfgeoWarning, match="rain changes in time.*row at -1, 5. Those keep their latest value"):
        ahead = model.predict_grid(time=[-1, 5], covariates={"holiday": 0}, layers="rate")
    rows = data[data.step.isin([0, 4])].assign(step=lambda rows: rows.step.map({0: -1, 4: 5}), holiday=0)
    assert_allclose(ahead["rate"], as_maps(model.predict(rows)["rate"]), rtol=1e-6)


def test_covariates_may_be_a_function_of_the_time_or_a_layer_with_times(changing):
    data, model = changing
    wetter = data.assign(rain=data.step / 2)
    expected = as_maps(model.predict(wetter)["rate"])
    for covariates in (lambda step: {"rain": step / 2}, {"rain": wetter}, lambda step: {"rain": wetter}):
        assert_allclose(model.predict_grid(time="all", covariates=covariates, layers="rate")["rate"], expected, 1e-6)
    with pytest.raises(InputError, match="'rain' has several times, but no row at 4"):
        model.predict_grid(time=[3, 4], covariates={"rain": wetter[wetter.step < 4]})
    with pytest.raises(InputError, match="gives 'rain' at first, but not at 1"):
        model.predict_grid(time=[0, 1], covariates=lambda step: {} if step else {"rain": 1})


def test_rows_that_disagree_at_one_place_and_time_draw_a_warning(changing):
    data = changing[0][lambda rows: rows.step < 2]
    model = cfgeo.fit(pd.concat([data, data[:3].assign(rain=0.5)]), "cases ~ rain", "poisson", time="step", threads=1)
    with pytest.warns(CfgeoWarning, match="polygons that supply rain overlap"):
        model.predict_grid(time=0, layers="pred")


def test_a_category_of_time_is_supplied_and_a_new_one_refused(panel):
    data = panel[panel.step < 3].assign(month=lambda rows: rows.date.dt.to_period("M"))
    points = data.set_geometry(data.centroid)
    model = cfgeo.fit(points, "cases ~ factor(month)", "negbin", time="month", threads=1)
    surface = model.predict_grid(1000, time="all", layers="link", mask=data, site_effect=False)
    assert surface.times.dtype == "period[M]"
    assert_allclose(surface["link"], as_maps(model.predict(site_effect=False)["link"]), atol=1e-6)
    with pytest.raises(InputError, match=r"factor\(month\) has no coefficient for 2020-04.*\(1 \| month\)"):
        model.predict_grid(1000, time="2020-04")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "changes in time, from 2020-01-01 to 2020-08-01.*time='2020-08-01'.*time='all'"),
        ({"time": 2020}, "numbers. The model was fitted to dates"),
        ({"time": ["2020-01-01", MONTHS[0]]}, "2020-01-01 more than once"),
        ({"time": slice("2021-01-01", None)}, "None of the times"),
        ({"time": slice(None, None, "7D")}, "cannot be '7D'"),
        ({"time": range(10**12)}, "over 10,000 times"),
        ({"time": pd.date_range("2020", periods=9000), "cell_size": 5, "lazy": True}, "4,000,000 cells at 9,000 times"),
        ({"time": pd.date_range("2020", periods=9000), "cell_size": 10}, r"GB for \d+ layer\(s\) at 9,000 times"),
    ],
)
def test_times_that_cannot_be_mapped_are_refused(monthly, keywords, message):
    with pytest.raises(InputError, match=message):
        monthly.predict_grid(**keywords)


def test_a_time_needs_a_model_or_a_surface_in_time(panel, series):
    static = cfgeo.fit(panel[panel.step == 0], "cases ~ x", "poisson", threads=1)
    with pytest.raises(InputError, match="fitted without time"):
        static.predict_grid(time=2020)
    with pytest.raises(InputError, match="a single map"):
        series.at("last").at("last")
    with pytest.raises(InputError, match="applies to a model in time"):
        series.at("last").plot(time="last")
    with pytest.raises(InputError, match="2020-01-02, which is not among the times. There are 8"):
        series.at("2020-01-02")


def test_a_far_time_draws_one_warning_for_all_tiles(monthly):
    with pytest.warns(CfgeoWarning) as caught:
        monthly.predict_grid(time=["2030-01-01", "2031-01-01"], layers="field")
    assert sum("far outside the fitted span" in str(one.message) for one in caught) == 1


@pytest.mark.parametrize(
    ("times", "message"),
    [([2, 1], "must rise"), ([1, None], "must rise"), (1, "a list"), ([1, 2, 3], "a map for each")],
)
def test_a_series_of_ones_own_is_checked(series, times, message):
    with pytest.raises(InputError, match=message):
        Surface({"a": series["rate"][:2]}, series.transform, series.crs, times=times)


@pytest.mark.parametrize(
    ("times", "written"),
    [
        (MONTHS[:2], MONTHS[:2]),
        (MONTHS[:2].to_period("M"), MONTHS[:2]),
        (MONTHS[:2].tz_localize("Asia/Tokyo"), MONTHS[:2] - pd.Timedelta("9h")),
        ([2011, 2015], [2011, 2015]),
    ],
)
def test_a_series_writes_to_cf_netcdf(series, times, written, tmp_path):
    values = series["rate"][:2]
    Surface({"rate": values}, series.transform, series.crs, times=times).to_xarray().to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as dataset:
        assert dataset["rate"].dims == ("time", "y", "x") and dataset["time"].attrs["axis"] == "T"
        assert list(dataset.indexes["time"]) == list(written)
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:rate") as file:  # GDAL's own reading of the conventions
        assert (file.crs.to_epsg(), file.transform) == (27700, series.transform)
        assert "NETCDF_DIM_time" in file.tags(2)
        assert_array_equal(file.read(), values)


def test_bands_carry_their_layer_and_date(series, tmp_path):
    with rasterio.open(series.to_geotiff(tmp_path / "risk.tif", ["field", "rate"])) as file:
        assert file.descriptions[7:9] == ("field 2020-08-01", "rate 2020-01-01")
        assert file.tags(10).items() >= {"layer": "rate", "time": "2020-02-01"}.items()
        assert_array_equal(file.read(10), series["rate"][1].astype(np.float32))
    assert 'band="16"' in (tmp_path / "risk.qml").read_text()
    many = Surface(
        dict.fromkeys("abcdefg", np.zeros((10_000, 1, 1))), series.transform, series.crs, times=range(10_000)
    )
    with pytest.raises(InputError, match="70,000 bands"):
        many.to_geotiff(tmp_path / "many.tif")


def test_cells_have_a_row_for_each_time(series, tmp_path):
    for cells in (
        series.to_geodataframe("rate"),
        gpd.read_file(series.to_gpkg(tmp_path / "a.gpkg", "rate"), layer="cells"),
    ):
        assert_array_equal(cells["date"], MONTHS.repeat(SIDE**2))
        assert_array_equal(cells["rate"], series["rate"].ravel())
        assert cells.geometry[0].equals(cells.geometry[SIDE**2])
    assert cells["frame_end"].max() == pd.Timestamp("2020-09-01")


def test_a_project_with_too_many_frames_plays_its_first_layers(series, tmp_path, monkeypatch):
    monkeypatch.setattr(animation, "_MOST_LAYERS", 10)
    with pytest.warns(CfgeoWarning, match="plays only rate, and shows the last time of 1 other"):
        project = series.export(tmp_path, LAYERS).read_text()
    assert project.count("<fixedRange>") == 8 and "Spatial field, 2020-08-01 only" in project


def test_small_multiples_share_one_scale(series):
    figure = series.plot()
    maps = [ax for ax in figure.axes if ax.images]
    assert [ax.get_title("left") for ax in maps] == list(MONTHS.strftime("%Y-%m-%d"))
    assert len({id(ax.images[0].norm) for ax in maps}) == 1 and len(figure.axes) == 9
    assert_array_equal(maps[3].images[0].get_array(), series["rate"][3])
    assert series.plot(["rate", "field"]).subfigs[1].get_suptitle() == "Spatial field, at 6 of 8 times"
    assert series.plot("field", time="last").get_title("left") == "Spatial field, date 2020-08-01"
    axes = plt.subplots(1, 2)[1]
    assert cfgeo.plot.maps(series, "rate", time=MONTHS[:2], ax=axes) is axes[0].figure and axes[1].images
    with pytest.raises(InputError, match="each of 8 times"):
        series.plot("rate", ax=axes)


def test_a_model_draws_its_latest_rows_or_those_of_some_times(monthly, panel):
    ax = monthly.plot("observed")
    assert ax.get_title("left").endswith("date 2020-08-01")
    assert_array_equal(ax.collections[0].get_array(), panel.cases[panel.step == 7])
    figure = monthly.plot("observed", time=MONTHS[[1, 4]])
    assert_array_equal(figure.axes[1].collections[0].get_array(), panel.cases[panel.step == 4])
    gappy = cfgeo.fit(panel[:150], "cases ~ x", "poisson", time="step", threads=1)
    assert gappy.plot("observed").get_title("left").endswith("latest at each place")


def test_a_web_map_switches_between_times(series):
    page = series.at(MONTHS[:2]).explore(tiles=None).get_root().render()
    assert page.count("data:image/png") == 2 and ", 2020-02-01" in page
    with pytest.raises(InputError, match="64 maps are too many"):
        series.explore(series.layers[:8])


def test_from_the_shell(panel, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = panel[panel.step < 3]
    rows.assign(date=(rows.date + pd.Timedelta("14D")).dt.strftime("%d/%m/%Y")).to_file("rows.gpkg")
    fit = ["fit", "rows.gpkg", "cases ~ x", "--family", "poisson", "--time", "Date", "--cell-size", "1000"]
    assert main([*fit, "--layers", "field", "--at", "2020-02-01..", "--threads", "1", "--out", "out"]) == 0
    with rasterio.open("out/field.tif") as file:
        assert file.descriptions == ("field 2020-02-15", "field 2020-03-15")
    predict = ["predict", "out/model.cfgeo", "--overwrite", "--out"]
    for times, bands in [([], 3), (["--time", "2020-04-15"], 1), (["--time", "2020-04-15", "2020-05-15"], 2)]:
        assert main([*predict, "a.tif", "--cell-size", "1000", "--layers", "field", *times]) == 0
        with rasterio.open("a.tif") as file:
            assert file.count == bands
    assert main([*predict[:2], "rows.gpkg", "--out", "b.gpkg"]) == 0
    assert gpd.read_file("b.gpkg", layer="predictions")["frame_start"].nunique() == 3
    assert main([*predict, "b.gpkg", "--time", "last"]) == 1
    assert "rows have their own" in capsys.readouterr().err
