"""A model with fine units in the rest of the interface, in time, in its file and in the shell."""

import json
import shlex
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

import cfgeo
from cfgeo import _cli as cli
from cfgeo._fit import saving
from cfgeo._io import modelfile
from cfgeo._io.write import export
from cfgeo._model import fitted_of
from cfgeo.errors import CfgeoWarning, InputError
from tests.areas.districts import fit, raster_of, yearly

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture(scope="module")
def years(cells, zones):
    return yearly(cells, zones)


@pytest.fixture(scope="module")
def in_time(years, units):
    return fit(years, "cases ~ x + holiday + offset(log(pop))", support=units, time="year")


def test_the_summary_and_the_effects_are_of_the_units(model, zones, units):
    assert "400 units of about 500 m; the median row is the total of" in str(model.summary())
    assert model.variances.index.tolist() == ["field", "fine variation"]
    assert model.effects("x")["x"].max() == pytest.approx(units["x"].max())
    assert "of a zone and the CF-GLMM's of a unit" in str(fit(zones, family="negbin", support=units).summary())


def test_zones_grids_and_totals_agree_with_the_units(model, cells, zones, units):
    fine = model.predict(units)["pred"]
    predicted = model.predict(per=1000)
    assert predicted.index.equals(zones.index)
    assert_allclose(predicted["pred"], fine.groupby(cells["zone"]).sum(), rtol=0.05)
    assert_allclose(predicted["rate"], 1000 * predicted["pred"] / zones["people"])
    assert_allclose(predicted["large_scale"] + predicted["small_scale"], predicted["field"], atol=1e-9)
    assert_allclose(model.predict_grid()["pred"][::-1].ravel(), fine)
    assert np.sum(model.predict_grid(250, lazy=True).compute()["pred"]) == pytest.approx(fine.sum(), rel=0.01)
    assert np.sum(model.predict_grid(covariates={"pop": 1})["pred"]) == pytest.approx((fine / cells["pop"]).sum())
    by_region = fine.groupby(cells["zone"] % 3).sum()
    assert_allclose(model.aggregate(by="region", draws=100)["pred"], by_region)
    assert_allclose(model.aggregate("region", draws=100)["pred"], by_region)
    for call in (model.predict, model.sample):
        with pytest.raises(InputError, match="For other covariates, pass units too"):
            call(covariates={"x": 0})


def test_it_is_checked_validated_and_drawn(model):
    assert model.check().ok
    scores = cfgeo.cross_validate(model, folds=3).scores
    assert scores["deviance"]["cfgeo"] < scores["deviance"]["glm"] / 2
    assert scores["coverage"]["cfgeo"] > 0.85
    assert len(model.plot("rate").collections[0].get_paths()) >= 40
    assert model.downscale_grid().plot("pred").get_title("left").startswith("Downscaled cases")
    plt.close("all")


def test_the_project_opens_with_the_fine_map(model, units, tmp_path, monkeypatch):
    project = model.export(tmp_path / "all", ["rate"]).read_text("utf-8")
    assert project.index("units.gpkg") < project.index("predictions.gpkg")
    assert_allclose(gpd.read_file(tmp_path / "all" / "units.gpkg", layer="units")["rate"], model.predict(units)["rate"])
    monkeypatch.setattr(export, "MAX_EXPORTED_CELLS", 399)
    with pytest.warns(CfgeoWarning, match="leaves out the fine units, as they make over 399 rows"):
        model.export(tmp_path / "few", ["rate"])


def test_each_time_adds_up(in_time, cells, years):
    shared = in_time.downscale()
    assert_allclose(shared.groupby(["year", np.tile(cells["zone"], 4)])["pred"].sum(), years["cases"])
    series = in_time.downscale_grid()
    assert series["pred"].shape == (4, 20, 20)
    assert_allclose(series["pred"][1], in_time.downscale_grid(time=2021)["pred"])
    with pytest.raises(InputError, match="No zone was observed at 2024"):
        in_time.downscale(time=2024)


def test_totals_changes_and_grids_in_time_are_of_the_units(in_time, years, tmp_path):
    totals = in_time.aggregate(time="all", draws=100)
    assert_allclose(totals["pred"], years.groupby("year")["cases"].sum(), rtol=0.03)
    assert_allclose(in_time.predict_grid(time="all")["pred"].sum(axis=(1, 2)), totals["pred"])
    change = in_time.change(2020, 2022, draws=100)
    assert len(change) == 400 and change["change"].mean() == pytest.approx(0.4, abs=0.1)
    assert in_time.check()["overdispersion"].ok
    in_time.export(tmp_path, ["rate"])
    assert gpd.read_file(tmp_path / "units.gpkg", layer="units")["year"].value_counts().tolist() == [400] * 4


def test_an_exposure_of_the_zones_may_change_in_time(years):
    with pytest.warns(CfgeoWarning, match="spread evenly"):
        model = fit(years, "cases ~ offset(log(people))", support=500, time="year")
    surface = model.predict_grid(time=2023)
    assert np.sum(surface["pred"] / surface["rate"]) == pytest.approx(years.query("year == 2023")["people"].sum())


@pytest.mark.parametrize("name", ["model", "in_time"])
def test_a_saved_model_gives_the_same_results(name, request, tmp_path):
    model = request.getfixturevalue(name)
    model.save(tmp_path / "m.cfgeo")
    loaded = cfgeo.load(tmp_path / "m.cfgeo")
    for call in (cfgeo.Model.predict, cfgeo.Model.downscale, lambda one: one.sample(draws=4)):
        pd.testing.assert_frame_equal(call(loaded), call(model))


def test_format_2_still_loads(tmp_path):
    cfgeo.load(FIXTURES / "format2-areas.cfgeo").save(tmp_path / "again.cfgeo")
    loaded = cfgeo.load(tmp_path / "again.cfgeo")
    for name, result in {"areas": loaded.predict(), "downscaled": loaded.downscale()}.items():
        expected = pd.read_csv(FIXTURES / f"format2-{name}.csv", index_col=0)
        assert_allclose(result[expected.columns], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("key", "spoil"),
    [
        ("unit", lambda values: values + 10**6),
        ("first", lambda values: values[::-1]),
        ("place", lambda values: values * 0 - 1),
        ("mass", lambda value: "nothing"),
        ("grid", lambda values: [0] * 6),
        ("estimate", lambda state: state | {"fine": -1.0}),
    ],
)
def test_a_damaged_support_is_refused(key, spoil, tmp_path):
    fitted = fitted_of(cfgeo.load(FIXTURES / "format2-areas.cfgeo"))
    state = saving._state(fitted, saving.table_to_state(fitted.data))
    state["areas"][key] = spoil(state["areas"][key])
    modelfile.write_state(tmp_path / "bad.cfgeo", state)
    with pytest.raises(InputError, match="damaged"):
        cfgeo.load(tmp_path / "bad.cfgeo")


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert cli.main([*shlex.split(line), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_one_command_makes_a_risk_map_from_district_counts(shell, cells, zones):
    coded = zones.assign(code=[f"{number:05}" for number in zones.index])
    coded[["code", "cases"]].assign(pop=1).to_csv("counts.csv", index=False)
    coded[["code", "geometry"]].to_crs(4326).to_file("districts.shp", index=False)
    raster_of(cells, "people.tif", ["pop"])
    facts = shell(
        'fit counts.csv "cases ~ offset(log(pop))" --family poisson --boundaries districts.shp --on code '
        "--summed pop=people.tif --support 500 --per 1000 --layers rate pred --out map"
    )
    assert not facts["warnings"] and Path("map/rate.qml").exists() and "rate.tif" in Path("map/project.qgs").read_text()
    with rasterio.open("map/rate.tif") as file:
        assert file.res == (500, 500)
        assert np.corrcoef(np.log(file.read(1)[::-1].ravel()), cells["eta"])[0, 1] > 0.7
    shell("downscale map/model.cfgeo --out cases.tif")
    with rasterio.open("cases.tif") as file:
        assert file.read(1).sum() == pytest.approx(zones["cases"].sum())
    assert shell("predict map/model.cfgeo --cell-size 250 --summed pop --layers pred --out fine.tif")["shape"] == [
        40,
        40,
    ]


def test_the_shell_takes_a_file_of_units(shell, zones, units, in_time):
    zones.to_file("zones.gpkg")
    units.to_file("units.gpkg", layer="cells")
    facts = shell('fit zones.gpkg "cases ~ x + offset(log(pop))" --family poisson --support units.gpkg:cells --out map')
    assert str(Path("map/units.gpkg")) in facts["files"]
    shell("downscale map/model.cfgeo --per 100 --out cases.gpkg")
    assert gpd.read_file("cases.gpkg", layer="downscaled")["pred"].sum() == pytest.approx(zones["cases"].sum())
    in_time.save("years.cfgeo")
    assert shell("downscale years.cfgeo --time 2021..2022 --out years.csv")["rows"] == 800
