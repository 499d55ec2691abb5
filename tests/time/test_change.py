"""The change between two times, at sites and on grids."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._predict.change import cells, contrast
from cfgeo.cli import main
from tests.time.conftest import MONTHS, SIDE

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

ENDS = ("2020-02-01", "2020-07-01")


@pytest.fixture(scope="module")
def at_sites(monthly):
    return monthly.change(*ENDS)


@pytest.fixture(scope="module")
def on_grid(monthly):
    return monthly.change(*ENDS, cell_size=1000)


def difference(values, rows, start, end):
    values = np.asarray(values)
    return values[rows.step == end] - values[rows.step == start]


def as_map(column):
    return np.asarray(column).reshape(SIDE, SIDE)[::-1]


def test_the_change_is_that_of_the_link_and_its_sd_that_of_joint_draws(monthly, panel, at_sites):
    assert list(at_sites.index) == list(panel.index[panel.step == 1]) and at_sites.crs == panel.crs
    predicted = monthly.predict()
    assert_allclose(at_sites["change"], difference(predicted["link"], panel, 1, 6), atol=1e-9)
    joint = difference(np.log(monthly.sample(draws=400, seed=3)), panel, 1, 6).std(axis=1)
    assert_allclose(at_sites["change_sd"], joint, rtol=0.25)
    law = stats.norm(at_sites["change"], at_sites["change_sd"])
    assert_allclose(at_sites[["change_lower", "change_upper", "p_increase"]].T, [*law.interval(0.95), law.sf(0)])


def test_the_hotspot_is_seen_to_leave_the_west_for_the_east(at_sites):
    rising = at_sites["p_increase"].to_numpy().reshape(SIDE, SIDE)
    assert rising[5, 7] > 0.99 and rising[5, 2] < 0.01


def test_the_error_that_two_close_times_share_cancels(monthly, panel):
    between = (panel[:100].set_geometry(panel[:100].centroid.translate(500, 500)))[["geometry"]]
    close = monthly.change("2020-03-01", "2020-03-01T00:10", between, draws=100)
    assert (
        close["change_sd"] < 0.1 * monthly.predict(between.assign(date=MONTHS[2]), layers="field_sd")["field_sd"]
    ).all()


def test_a_grid_gives_the_same_and_needs_no_covariate_that_cancels(monthly, panel, at_sites, on_grid, monkeypatch):
    assert on_grid.layers == contrast.COLUMNS and on_grid.times is None
    assert_allclose(on_grid["change"], as_map(at_sites["change"]), atol=1e-6)
    assert_allclose(on_grid["change_sd"], as_map(at_sites["change_sd"]), rtol=0.3)
    monkeypatch.setattr(contrast.Contrast, "batch", 60)
    bare = monthly.change(*ENDS, panel[:100][["geometry"]].assign(pop=0), draws=100)
    assert_allclose(bare["change"], at_sites["change"], atol=1e-9)

    area = gpd.GeoSeries.from_xy([400_100, 409_900], [309_900, 300_100], crs=27700).buffer(200)
    corners = monthly.change(*ENDS, cell_size=38, mask=area, draws=100)  # in four tiles, and several batches
    found = corners.to_geodataframe()
    assert min(corners.shape) > 256
    assert_allclose(found["change"], monthly.change(*ENDS, found.centroid.to_frame(), draws=100)["change"], atol=1e-6)


def test_covariates_that_change_count_and_exposures_do_not(changing):
    data, model = changing
    expected = difference(model.predict()["link"], data, 1, 3)
    assert_allclose(model.change(1, 3, data.assign(pop=1 + data.step), draws=100)["change"], expected, atol=1e-9)
    surface = model.change(1, 3, cell_size=1000, draws=100)
    assert_allclose(surface["change"], as_map(expected), atol=1e-6)
    with pytest.raises(InputError, match="no column 'rain'"):
        model.change(1, 3, data[:5][["geometry"]])
    patchy = data.assign(rain=data.rain.mask(data.index == 100))
    assert list(model.change(1, 3, patchy, draws=100).isna().sum()) == [1] * 5 + [0]
    with pytest.warns(CfgeoWarning, match="1 cells inside the mask have no change"):
        model.change(1, 3, like=surface, covariates={"rain": patchy}, draws=100)


def test_a_covariate_whose_effect_changes_must_be_given(panel):
    points = panel[:300].set_geometry(panel[:300].centroid)
    model = cfgeo.fit(points, "cases ~ x * step", "negbin", time="step", threads=1)
    with pytest.raises(InputError, match="The grid needs 'x'"):
        model.change(0, "last", cell_size=1000)


@pytest.mark.parametrize("family", ["hurdle_gamma", "hurdle_poisson"])
def test_a_hurdle_changes_in_the_log_of_its_mean(panel, family):
    rows = panel[:400].assign(catch=lambda rows: np.maximum(rows.cases - 4, 0))
    model = cfgeo.fit(rows, "catch ~ x + offset(log(pop))", family, time="step", threads=1)
    result = model.change(0, 3, rows.assign(pop=rows["pop"] * (1 + rows.step)))
    assert_allclose(result["change"], difference(model.predict()["link"], rows, 0, 3), atol=1e-9)
    joint = difference(np.log(model.sample(draws=256, seed=3)), rows, 0, 3).std(axis=1)
    assert_allclose(result["change_sd"], joint, rtol=0.35)
    assert_allclose(model.change(0, 3, cell_size=1000, draws=100)["change"], as_map(result["change"]), atol=0.02)
    totals = model.aggregate(time=[0, 3], draws=100)
    assert_allclose(totals["pred"], model.predict()["pred"].groupby(rows.step).sum()[[0, 3]])


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (ENDS[::-1], {}, "not from 2020-07-01 to 2020-02-01"),
        ((ENDS[0], "all"), {}, "a single time for each"),
        ((2015, 2020), {}, "fitted to dates"),
        ((*ENDS, 500), {}, "on a grid, give cell_size"),
        (ENDS, {"mask": None}, "on a grid, give cell_size"),
        (ENDS, {"cell_size": 500, "keep": True}, "rows or for a grid, not both"),
        (ENDS, {"draws": 10}, "from 100 to 100,000"),
        (ENDS, {"cell_size": 1}, f"at most {cells.MAX_CELLS:,} cells"),
    ],
)
def test_changes_that_cannot_be_given_are_refused(monthly, arguments, keywords, message):
    with pytest.raises(InputError, match=message):
        monthly.change(*arguments, **keywords)


def test_a_change_is_drawn_and_exported_with_its_dates(monthly, at_sites, on_grid, tmp_path):
    titles = [f"{what} from 2020-02-01 to 2020-07-01" for what in ("Change", "Probability of an increase")]
    for figure in (on_grid.plot(), cfgeo.plot.maps(at_sites)):
        assert [" ".join(ax.get_title("left").split()) for ax in figure.axes] == titles
    plt.close("all")
    for project in (on_grid.export(tmp_path / "grid"), monthly.export(tmp_path / "rows", "rate", change=at_sites)):
        assert all(title in project.read_text() for title in titles)
    assert_array_equal(gpd.read_file(tmp_path / "rows" / "change.gpkg", layer="change")["change"], at_sites["change"])
    with pytest.warns(CfgeoWarning, match="change.gpkg"):
        monthly.export(tmp_path / "rows", "rate")
    with pytest.raises(InputError, match="Give a Surface as grid="):
        monthly.export(tmp_path, change=on_grid)


def test_from_the_shell(monthly, at_sites, on_grid, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monthly.save("model.cfgeo")
    command = ["predict", "model.cfgeo", "--change", *ENDS, "--out"]
    assert main([*command, "a.csv"]) == main([*command, "a.tif", "--cell-size", "1000"]) == 0
    assert_allclose(pd.read_csv("a.csv")["change"], at_sites["change"])
    with rasterio.open("a.tif") as file:
        assert_allclose(file.read(5), on_grid["p_increase"], atol=1e-6)
    assert main([*command, "b.csv", "--exceed", "0"]) == 1
    assert "layers of its own" in capsys.readouterr().err
