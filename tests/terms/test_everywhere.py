"""Varying slopes, and a model with each kind of term in every use that a model has."""

import json

import dask_geopandas
import matplotlib.pyplot as plt
import numpy as np
import pyogrio
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cfgeo
from cfgeo import InputError
from cfgeo._io.modelfile import read_state, write_state
from cfgeo._io.write.styles import choose_style
from cfgeo.cli import main

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

CONSTANTS = {"x": 0.3, "z": 1.0, "u": 0.5, "soil": "sand"}


@pytest.fixture(autouse=True)
def _figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_the_slope_is_recovered_and_is_the_change_per_unit(model, survey):
    out = model.predict()
    error = out.coef_z - survey.slope
    assert np.sqrt(np.mean(error**2)) < 0.15
    assert np.mean(np.abs(error) < 1.96 * out.coef_z_sd) > 0.9
    assert_allclose(model.predict(survey.assign(z=survey.z + 1)).link - out.link, out.coef_z, atol=1e-6)
    assert 0.9 < np.mean(np.abs(out.link - survey.truth) < 1.96 * out.link_sd) < 0.995


@pytest.fixture(scope="module")
def constant_slopes(scatter):
    """Predictions where the true slope is 1 everywhere."""
    samples = [scatter(seed, 600) for seed in range(4)]
    return [cfgeo.fit(data.assign(y=data.z + data.field + data.noise), "y ~ svc(z)").predict() for data in samples]


def test_a_constant_slope_is_recovered(constant_slopes):
    for out in constant_slopes:
        assert abs(out.coef_z.mean() - 1) < 0.07
        assert np.mean(np.abs(out.coef_z - 1) < 1.96 * out.coef_z_sd) > 0.9


@pytest.mark.xfail(reason="One sample's noise looks like a varying slope: its exact likelihood ratio is 17 to 1.")
def test_a_constant_slope_stays_flat(constant_slopes):
    assert max(out.coef_z.std() for out in constant_slopes) < 0.03


def test_a_constant_slope_is_as_flat_as_chance_allows(scatter, constant_slopes):
    """The standard error of the slope itself is 0.02."""
    samples = [scatter(seed, 600) for seed in range(4, 20)]
    more = [cfgeo.fit(data.assign(y=data.z + data.field + data.noise), "y ~ svc(z)").predict() for data in samples]
    spread = [out.coef_z.std() for out in constant_slopes + more]
    assert np.median(spread) < 0.007
    assert np.quantile(spread, 0.9) < 0.03


def test_the_tables_hide_the_basis_and_list_the_terms(model):
    assert list(model.coefficients.index) == ["Intercept", "soil[T.loam]", "soil[T.sand]", "z", "s(x)[linear]"]
    assert list(model.variances.index) == ["field", "s(x)", "svc(z)", "(1 | g)", "(0 + u | g)"]
    for text in (str(model.summary()), model.summary()._repr_html_()):
        assert "(0 + u | g)" in text
        assert "s(x)[1]" not in text
    assert [verdict.name for verdict in model.check() if verdict.status == "warn"] == []


@pytest.mark.parametrize("group", [{}, {"g": 3}])
def test_a_grid_gives_what_its_cells_do_as_rows(model, group):
    surface = model.predict_grid(1000, covariates=CONSTANTS | group)
    cells = surface.to_geodataframe()
    rows = model.predict(cells[["geometry"]].assign(**CONSTANTS, **group))
    names = ["link", "link_sd", "coef_z", "coef_z_sd"]
    assert_allclose(cells[names], rows[names], atol=1e-5)
    lazy = model.predict_grid(1000, covariates=CONSTANTS | group, lazy=True)
    assert_array_equal(lazy["link"], surface["link"])
    assert_array_equal(model.predict_grid(1000, layers=["coef_z"])["coef_z"], surface["coef_z"])


def test_partitions_give_what_the_whole_table_does(model, survey):
    parts = model.predict(dask_geopandas.from_geopandas(survey, npartitions=3)).compute()
    assert_array_equal(parts.link, model.predict().link)


@pytest.mark.parametrize("dropped", [[], ["g"]])
def test_draws_and_totals_agree_with_the_rows(model, scatter, dropped):
    rows = scatter(9, 60).drop(columns=dropped)
    out = model.predict(rows)
    draws = model.sample(rows, draws=320)
    assert np.abs((draws.mean(axis=1) - out.pred) / out.pred_sd).max() < 0.25
    assert 0.85 < np.median(draws.std(axis=1) / out.pred_sd) < 1.15
    total = model.aggregate(data=rows, draws=320).iloc[0]
    assert_allclose(total.pred, out.pred.sum())
    assert_allclose(total.pred_sd, draws.sum().std(), rtol=0.2)


def test_a_saved_model_is_the_same(model, survey, tmp_path):
    model.save(tmp_path / "model.cfgeo")
    loaded = cfgeo.load(tmp_path / "model.cfgeo")
    assert loaded.predict().equals(model.predict())
    assert loaded.groups().equals(model.groups())
    assert loaded.effects("x").equals(model.effects("x"))
    assert str(loaded.summary()) == str(model.summary())
    assert_allclose(loaded.sample(survey.head(3), draws=2), model.sample(survey.head(3), draws=2), atol=1e-4)


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: state["formula"]["groups"][0].update(members=np.full((25, 1), 25)),
        lambda state: state["formula"]["groups"][0]["levels"][0].__setitem__(0, "other"),
        lambda state: state["formula"]["curves"][0].update(plain=[[1, "linear"]]),
        lambda state: state["formula"]["curves"][0]["splines"][0].update(span=0.0),
        lambda state: state["formula"]["curves"][0]["splines"][0].update(knots=np.zeros(14)),
        lambda state: state["fit"]["estimate"]["terms"].pop(),
        lambda state: state["fit"]["estimate"]["terms"][0].update(column=99),
        lambda state: state["fit"]["estimate"].update(sizes=[]),
    ],
)
def test_a_file_whose_terms_are_damaged_is_refused(model, tmp_path, damage):
    path = tmp_path / "model.cfgeo"
    model.save(path)
    state = read_state(path)
    damage(state)
    write_state(path, state)
    with pytest.raises(InputError, match="damaged"):
        cfgeo.load(path)


def test_an_export_holds_styled_slopes_and_the_variances(survey, tmp_path):
    model = cfgeo.fit(survey, "y ~ svc(I(z / 2))")
    model.predict_grid(2000, layers=["coef_I(z / 2)", "coef_I(z / 2)_sd"]).export(tmp_path)
    assert len(list(tmp_path.glob("coef_*.tif"))) == len(list(tmp_path.glob("coef_*.qml"))) == 2
    assert "variances" in pyogrio.list_layers(next(tmp_path.glob("*.gpkg")))[:, 0]
    assert choose_style("coef_z", [-1, 2]).diverging
    assert not choose_style("coef_z", [1, 2]).diverging


def test_the_plots_draw_the_effects_and_the_slopes(model):
    figure = model.plot_effects()
    assert [ax.get_xlabel() for ax in figure.axes] == ["soil", "z (overall slope)", "x"]
    assert_allclose(model.plot_effects("x").lines[-1].get_ydata(), model.effects("x").effect)
    assert model.plot("coef_z", credible=True).get_title("left") == "Slope of z"
    assert len(model.plot_coefficients().get_yticks()) == 4
    with pytest.raises(InputError, match="each of the 3"):
        model.plot_effects(ax=figure.axes[0])
    with pytest.raises(InputError, match="no effect to plot"):
        model.plot_effects([])


def test_the_plots_tell_categories_apart_while_they_are_few(survey):
    model = cfgeo.fit(survey, "y ~ s(log(depth), by=soil) + factor(g):u")
    depth, soil, crowded = model.plot_effects(["depth", "soil", "u"]).axes
    assert depth.get_xscale() == "log"
    assert [text.get_text() for text in depth.get_legend().get_texts()] == ["clay", "loam", "sand"]
    assert soil.get_legend().get_title().get_text() == "depth"
    assert crowded.get_legend() is None


def test_a_hurdle_gives_the_terms_of_each_part(survey):
    data = survey.assign(catch=np.exp(survey.y / 2) * (survey.u > -survey.of_group))
    model = cfgeo.fit(data, "catch ~ s(x) + z", "hurdle_gamma", presence="~ z + (1 | g)")
    assert model.groups("g").loc["presence"].equals(model.parts["presence"].groups())
    assert model.effects("x").loc["amount"].equals(model.parts["amount"].effects("x"))
    assert ("amount", "s(x)") in model.variances.index
    assert [ax.get_title("left") for ax in model.plot_effects("z").axes] == ["Presence", "Amount"]
    with pytest.raises(InputError, match="no effect of 'day'"):
        model.effects("day")


def test_the_command_fits_the_terms_and_predicts_without_groups(model, survey, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    survey.to_file("survey.gpkg")
    assert main(["fit", "survey.gpkg", model.formula, "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["variances"]["s(x)"]["edf"], model.variances.edf["s(x)"])
    model.save("model.cfgeo")
    survey.drop(columns="g").to_file("new.gpkg")
    assert main(["predict", "model.cfgeo", "new.gpkg", "--out", "out.gpkg"]) == 0
    expected = model.predict(survey.drop(columns="g"))
    assert_allclose(cfgeo.read("out.gpkg")[["link", "coef_z"]], expected[["link", "coef_z"]], atol=1e-5)
