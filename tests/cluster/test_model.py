"""What a model that keeps no table can do, and what a fit on Dask refuses."""

import pickle
from pathlib import Path
from unittest import mock

import dask.dataframe
import dask_geopandas
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._fit import saving
from cfgeo._fit.cluster import sampling
from cfgeo._io.modelfile import read_state, write_state
from cfgeo._model import fitted_of
from cfgeo._report.measures import measures_of_fit
from tests.cluster.helpers import CORNER, SIDE, fit_in_blocks, simulated

FORMULA = "y ~ x + use + offset(log(pop))"
LEFT_OUT = (
    "1,003 of 5,000 rows were left out of the fit: 1,000 with missing x; 1 with no geometry; 2 with zero exposure"
)


@pytest.fixture(scope="module")
def table():
    """In degrees, in the shape of an L, with a rare category and a partition that has no usable row."""
    rng = np.random.default_rng(0)
    xy = SIDE * rng.random((9000, 2))
    table = simulated(5000, "poisson", xy[(xy < SIDE / 2).any(axis=1)][:5000]).to_crs(4326)
    table["use"] = rng.choice(["farm", "town"], len(table))
    table["pop"] = rng.uniform(1, 2, len(table))
    table.loc[4998:, ["use", "y"]] = "quarry", 3
    table.loc[:999, "x"] = np.nan
    table.loc[2000, "geometry"] = None
    table.loc[3000:3001, ["pop", "y"]] = 0
    return table


@pytest.fixture(scope="module")
def model(client, table):
    with pytest.warns(CfgeoWarning, match=LEFT_OUT), mock.patch.object(sampling, "SAMPLE_ROWS", 500):
        return fit_in_blocks(client, table, FORMULA, "poisson", parts=5, pilot=0.3)


@pytest.fixture(scope="module")
def in_memory(table):
    with pytest.warns(CfgeoWarning, match="left out"):
        return cfgeo.fit(table, FORMULA, "poisson")


@pytest.fixture(scope="module")
def small():
    return simulated(600, "poisson")


def test_what_stands_for_the_rows_is_of_all_of_them(model, in_memory):
    ours, theirs = fitted_of(model), fitted_of(in_memory)
    assert model.crs == in_memory.crs
    assert ours.left_out == theirs.left_out
    assert ours.bounds == theirs.bounds
    assert ours.formula.ranges == theirs.formula.ranges
    assert ours.response_range == pytest.approx(theirs.response_range)
    assert measures_of_fit(ours)["mcfadden_r2"][0] == pytest.approx(measures_of_fit(theirs)["mcfadden_r2"][0])
    assert "3,997 used, 1,003 dropped" in str(model.summary())
    assert "3,997 rows" in repr(model)


def test_a_category_that_the_samples_miss_is_estimated(model, in_memory):
    ours, theirs = (own.coefficients.loc["use[T.quarry]"] for own in (model, in_memory))
    assert abs(ours["estimate"] - theirs["estimate"]) < theirs["se"] / 2
    assert ours["se"] == pytest.approx(theirs["se"], rel=0.2)


def test_rates_are_relative_to_that_of_all_rows(model, in_memory, table):
    ours, theirs = (own.predict(table[-5:], relative=True) for own in (model, in_memory))
    np.testing.assert_allclose(ours["rate"] / ours["relative_risk"], theirs["rate"] / theirs["relative_risk"])


def test_a_grid_covers_the_data_and_no_more(model):
    grid = model.predict_grid(500, covariates={"x": 0, "use": "farm", "pop": 1})
    cells = grid.to_geodataframe()
    assert np.isfinite(cells["pred"]).all()
    assert cells.union_all().contains(shapely.MultiPoint(CORNER + SIDE * np.array([[0.02, 0.98], [0.9, 0.1]])))
    assert not cells.intersects(shapely.Point(CORNER + 0.8 * SIDE)).any()
    rows = cells.set_geometry(cells.centroid).assign(x=0.0, use="farm", pop=1.0)
    np.testing.assert_allclose(cells["pred"], model.predict(rows)["pred"], rtol=1e-5)
    with pytest.raises(InputError, match="The grid needs 'x'"):
        model.predict_grid(500)


def test_it_is_saved_and_pickled_whole(model, table, tmp_path):
    model.save(tmp_path / "model.cfgeo")
    for copy in (cfgeo.load(tmp_path / "model.cfgeo"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(copy.predict(table[-50:]), model.predict(table[-50:]))
        assert str(copy.summary()) == str(model.summary())
        assert fitted_of(copy).formula.ranges == fitted_of(model).formula.ranges


def test_a_saved_model_of_format_2_still_loads():
    fixtures = Path(__file__).parents[1] / "fixtures"
    loaded = cfgeo.load(fixtures / "format2-dask.cfgeo")
    expected = pd.read_csv(fixtures / "format2-dask.csv", index_col=0)
    rows = gpd.GeoDataFrame(expected, geometry=gpd.points_from_xy(expected["east"], expected["north"]), crs=loaded.crs)
    predicted = loaded.predict(rows).drop(columns="geometry")
    assert expected["field"].std() > 0.05
    np.testing.assert_allclose(predicted, expected[predicted.columns], rtol=1e-4, atol=1e-4)


def test_tables_charts_and_partitions_need_no_rows(model, table):
    assert model.ratios().loc["x"].iloc[0] == pytest.approx(np.exp(model.coefficients.loc["x", "estimate"]))
    assert all(chart().has_data() for chart in (model.plot_scales, model.plot_loss, model.plot_coefficients))
    plt.close("all")
    lazy = model.predict(dask_geopandas.from_geopandas(table[-50:], npartitions=2))
    np.testing.assert_allclose(lazy.compute(scheduler="sync")["pred"], model.predict(table[-50:])["pred"])


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: state["digest"].update(footprint=np.empty((0, 2))),
        lambda state: state["digest"].update(rows=-1),
        lambda state: state["fit"]["estimate"]["terms"].append(group_term()),
        lambda state: state.update(formula=formula_state("y ~ x")),
    ],
)
def test_a_damaged_file_is_refused(model, tmp_path, damage):
    model.save(tmp_path / "model.cfgeo")
    state = read_state(tmp_path / "model.cfgeo")
    damage(state)
    write_state(tmp_path / "model.cfgeo", state)
    with pytest.raises(InputError, match="damaged"):
        saving.load_fitted(tmp_path / "model.cfgeo")


def group_term():
    rows = simulated(100).assign(g=np.arange(100) % 5)
    return fitted_of(cfgeo.fit(rows, "y ~ (1 | g)")).fit.to_state()["estimate"]["terms"][0]


def formula_state(text):
    return fitted_of(cfgeo.fit(simulated(100), text)).formula.to_state()


NEEDING_ROWS = {
    "predict": lambda model, rows, folder: model.predict(),
    "aggregate": lambda model, rows, folder: model.aggregate(data=rows, by="use"),
    "aggregate with draws": lambda model, rows, folder: model.aggregate(data=rows, by="use", draws=100),
    "sample": lambda model, rows, folder: model.sample(rows),
    "effects": lambda model, rows, folder: model.effects("x"),
    "residuals": lambda model, rows, folder: model.residuals(),
    "check": lambda model, rows, folder: model.check(),
    "plot": lambda model, rows, folder: model.plot(),
    "map": lambda model, rows, folder: model.plot("field"),
    "plot_qq": lambda model, rows, folder: model.plot_qq(),
    "plot_calibration": lambda model, rows, folder: model.plot_calibration(),
    "explore": lambda model, rows, folder: model.explore(),
    "to_gpkg": lambda model, rows, folder: model.to_gpkg(folder / "rows.gpkg"),
    "export": lambda model, rows, folder: model.export(folder / "out"),
    "report": lambda model, rows, folder: model.report(folder / "report.html"),
    "cross_validate": lambda model, rows, folder: cfgeo.cross_validate(model),
    "compare": lambda model, rows, folder: cfgeo.compare({"a": model, "b": model}),
}


@pytest.mark.parametrize("call", NEEDING_ROWS)
def test_a_call_that_needs_the_rows_says_so(model, table, tmp_path, call):
    with pytest.raises(InputError, match="fitted on Dask and keeps no table"):
        NEEDING_ROWS[call](model, table[-50:], tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time": "x"}, "does not take time="),
        ({"support": 100}, "does not take support="),
        ({"covariates": {"w": 1}}, "does not take covariates="),
        ({"family": "hurdle_poisson"}, "does not take the hurdle_poisson family"),
        ({"formula": "y ~ s(x)"}, "does not take groups, curves or varying slopes"),
        ({"formula": "y ~ svc(x)"}, "does not take groups, curves or varying slopes"),
        ({"formula": "y ~ (1 | w)"}, "does not take groups, curves or varying slopes"),
        ({"method": "holdout"}, "does not take method='holdout'"),
        ({"decay": 0.7}, "does not take a decay other than 0.5"),
        ({"weights": np.ones(600)}, "does not take weights that are not a column's name"),
        ({"family": "poisson", "weights": "survey"}, "look like sampling or background weights"),
        ({"formula": "y ~ height"}, "height"),
        ({"formula": "y ~ x + I(2 * x)"}, r"I\(2 \* x\) is collinear with x"),
        ({"formula": "y ~ one"}, r"one is constant \(1 in every row\)"),
        ({"formula": "y ~ nothing"}, "holds 0 that are usable"),
        ({"formula": "y ~ date"}, "holds datetime64 values"),
        ({"formula": "I(x > 2.3) ~ w", "pilot": 0.5}, "varies too rarely .* it is 0 in all but"),
        ({"formula": "x ~ w", "family": "poisson"}, "is negative in rows"),
        ({"formula": "y ~ empty", "family": "poisson"}, "no bound on the coefficient of empty"),
    ],
)
def test_refusals(client, small, keywords, message):
    table = small.assign(one=1.0, nothing=np.nan, survey=np.exp(small["w"]), empty=(small["y"] == 0) & (small["x"] > 0))
    with pytest.raises(InputError, match=message):
        fit_in_blocks(client, table.assign(date=pd.Timestamp("2020")), **keywords)


def test_too_few_sites(client, small):
    with pytest.raises(InputError, match="lie at only 50 site"):
        fit_in_blocks(client, small.iloc[np.arange(600) % 50].reset_index(drop=True))


def test_the_frame_and_the_client_must_suit_each_other(client, small):
    with pytest.raises(InputError, match="this table is in memory"):
        cfgeo.fit(small, "y ~ x", client=client)
    with pytest.raises(InputError, match="is fitted on a cluster"):
        cfgeo.fit(dask_geopandas.from_geopandas(small, npartitions=2), "y ~ x", client=False)
    with pytest.raises(InputError, match="has no geometry"):
        cfgeo.fit(dask.dataframe.from_pandas(pd.DataFrame(small[["x", "y"]])), "y ~ x", client=client)
    with pytest.raises(InputError, match="must have a CRS"):
        fit_in_blocks(client, small.set_crs(None, allow_override=True))
