"""The plugin as `cfgeo qgis-plugin` installs it, run through `processing.run` in real QGIS."""

import json
import shlex
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
from affine import Affine

import cfgeo
from cfgeo import _cli as cli
from cfgeo._core.families import get_family
from tests.areas.districts import CRS, SIZE, SOUTH, WEST, town
from tests.geo.helpers import write_raster
from tests.surface.real_qgis import run_in_qgis

INPUTS = ("cells.gpkg", "zones.gpkg", "events.gpkg", "people.tif", "x.tif")
CELLS, ZONES = town()
EVENTS = gpd.GeoDataFrame(geometry=CELLS.centroid.repeat(CELLS["cases"]).array)
SELECTED = CELLS[CELLS["zone"] < 30]


def write_inputs(folder):
    CELLS.rename(columns={"cases": "new cases"}).to_file(folder / "cells.gpkg", index=False)
    ZONES.to_file(folder / "zones.gpkg")
    EVENTS.to_crs(4326).to_file(folder / "events.gpkg")
    transform = Affine(SIZE, 0, WEST, 0, -SIZE, SOUTH + 20 * SIZE)
    for name, column in (("people", "pop"), ("x", "x")):
        write_raster(folder / f"{name}.tif", {None: CELLS[column].to_numpy().reshape(20, 20)[::-1]}, transform, CRS)


def install(folder):
    """The plugin drops PYTHONPATH, which is QGIS's. This Python puts back the cfgeo that is being tested."""
    python = folder / "python"
    path = shlex.quote(str(Path(cfgeo.__file__).parents[1]))
    python.write_text(f'#!/bin/sh\nPYTHONPATH={path} exec {shlex.quote(sys.executable)} "$@"\n')
    python.chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "executable", str(python))
        assert cli.main(["qgis-plugin", "--folder", str(folder / "plugins")]) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plugin")


@pytest.fixture(scope="module")
def found(folder):
    write_inputs(folder)
    install(folder)
    run_in_qgis(Path(__file__).with_name("in_qgis.py"), ["found.json", *INPUTS], folder)
    return json.loads((folder / "found.json").read_text("utf-8"))


def outputs(run):
    assert "error" not in run, run["error"]
    assert run["layers"] and all(layer["valid"] for layer in run["layers"])
    return run["outputs"]


def test_the_tools_are_listed_and_offer_fields_and_families(found):
    assert sorted(found["tools"]) == ["Count events", "Downscale", "Fit", "Predict on a grid", "Zone totals"]
    (families,) = (items for items in found["dialog"] if "poisson: counts" in items)
    assert all(get_family(item.partition(":")[0]) for item in families)
    assert sum("new cases" in items for items in found["dialog"]) >= 3 and found["unloaded"]


def test_fit_takes_the_selection_of_a_memory_layer(found):
    run = found["fit"]
    model = cfgeo.load(outputs(run)["MODEL"])
    assert found["offered"] == run["outputs"]["MODEL"]
    assert model.formula == "`new cases` ~ x + offset(log(pop))"
    expected = cfgeo.fit(SELECTED, "cases ~ x + offset(log(pop))", "poisson").predict(per=1000)["rate"]
    np.testing.assert_allclose(np.sort(cfgeo.read(run["outputs"]["PREDICTIONS"])["rate"]), np.sort(expected), rtol=0.02)
    assert run["shown"] == ["Rate per 1,000 pop"] and run["layers"][0]["renderer"] == "graduatedSymbol"
    assert [f"Fit: {model.formula}", "Estimates", "P(rate > 50 per 1,000 pop)"] in [
        one["path"] for one in run["layers"]
    ]
    assert "Fitting" in run["stages"] and run["progress"][-1] == 100 and "Validated\xa0loss" in run["console"]


def test_a_grid_takes_rasters_and_constants(found):
    run = found["predict"]
    with rasterio.open(Path(outputs(run)["OUTPUT"], "pred.tif")) as raster:
        values = np.concatenate(list(raster.sample(SELECTED.centroid.get_coordinates().to_numpy())))
    expected = cfgeo.load(found["fit"]["outputs"]["MODEL"]).predict(SELECTED.assign(pop=100))["pred"]
    np.testing.assert_allclose(values, expected, rtol=1e-4)
    assert run["shown"] == ["Expected new cases"] and run["layers"][0]["renderer"] == "singlebandpseudocolor"


def test_zone_totals_take_a_filtered_layer_and_pass_warnings_on(found):
    run = found["aggregate"]
    totals = cfgeo.read(Path(outputs(run)["OUTPUT"], "zones.gpkg"))
    np.testing.assert_allclose(totals["observed"], ZONES["cases"][:5])
    assert run["shown"] == ["Relative risk"] and "outside every zone" in run["warnings"][0]


def test_events_are_counted_in_the_area(found):
    run = found["count"]
    assert cfgeo.read(outputs(run)["OUTPUT"])["count"].sum() == ZONES["cases"][:5].sum()
    assert run["shown"] == ["Events in each cell"] and run["layers"][0]["renderer"] == "graduatedSymbol"


def test_downscaled_counts_add_up(found):
    run = found["downscale"]
    with rasterio.open(Path(outputs(run)["DOWNSCALED"], "pred.tif")) as raster:
        values = np.concatenate(list(raster.sample(CELLS.centroid.get_coordinates().to_numpy())))
    np.testing.assert_allclose(np.bincount(CELLS["zone"], values), ZONES["cases"], rtol=1e-5)
    assert run["shown"] == ["Rate per 1,000 population"]


def test_cancel_stops_the_command_and_leaves_nothing(found, folder):
    run = found["cancel"]
    assert run["error"] == "Cancelled." and run["stages"] == ["Predicting"] and not run["layers"]
    assert not list(folder.glob("cancelled/*")) and max(run["progress"], default=0) < 50


@pytest.mark.parametrize(
    ("scene", "message"),
    [
        ("no python", "cfgeo was not found: there is no program"),
        ("no python", "Settings > Options > Processing"),
        ("no cfgeo", "has no working cfgeo (No module named cfgeo)"),
        ("again", "Add 'Replace existing files', or choose another 'Folder of results'"),
        ("both", "but not both"),
        ("neither", "Pick a response"),
        ("clash", "both a field and a raster"),
        ("empty", "none is selected"),
        ("other crs", "another CRS in QGIS"),
    ],
)
def test_a_failure_gets_plain_advice(found, scene, message):
    assert message in found[scene]["error"] and not found[scene]["layers"]
