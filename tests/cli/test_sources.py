"""Tables of area codes, counts, NetCDF variables, and advice that can be followed as it is given."""

import json
import os
import re
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from scipy.io import netcdf_file

import cfgeo

WEST, SOUTH = 500_000, 5_000_000
SIDE = 1000  # metres, of a ward
JOIN = 'fit cases.csv "cases ~ 1" --family poisson --boundaries wards.gpkg'
COUNTS = 'fit wards.gpkg "cases ~ elev + offset(log(pop))" --family poisson --json'


@pytest.fixture
def wards(shell, monkeypatch):
    """36 squares as a GeoPackage, a table of their codes, and rasters with 16 pixels in each."""
    monkeypatch.setattr("cfgeo._cli.folder._draw", lambda model, breaks, path: path.touch())  # it is slow
    corners = [(WEST + SIDE * i, SOUTH + SIDE * j) for i in range(6) for j in range(6)]
    random = np.random.default_rng(0)
    columns = {"ward": [f"{k:03}" for k in range(36)], "cases": random.poisson(20, 36)}
    wards = gpd.GeoDataFrame(columns, geometry=[shapely.box(x, y, x + SIDE, y + SIDE) for x, y in corners], crs=32632)
    wards.to_file("wards.gpkg")
    pd.DataFrame({"Code": wards["ward"], "cases": wards["cases"]})[::-1].to_csv("cases.csv", index=False)
    bands = {"pop": np.full((24, 24), 50.0), "elev": random.normal(size=(24, 24))}
    stack = cfgeo.Surface(bands, Affine(250, 0, WEST, 0, -250, SOUTH + 6 * SIDE), 32632)
    stack.to_geotiff("stack.tif")
    return wards


def test_a_table_of_codes_is_joined_for_fit_and_predict(shell, wards):
    assert "--boundaries FILE --on COLUMN" in shell('fit cases.csv "cases ~ 1"')[2]
    with open("cases.csv", "a") as file:
        file.write("999,4\n")
    status, _, err = shell(f"{JOIN} --on code=ward --out r")
    assert status == 0 and "999" in err and err.count("row 38 of cases.csv") == 2
    data = cfgeo.load("r/model.cfgeo").predict()
    assert data.index.equals(pd.RangeIndex(37)) and data.geometry[:36].tolist() == wards.geometry[::-1].tolist()
    assert shell("predict r/model.cfgeo cases.csv --boundaries wards.gpkg:wards --on Code=ward --out p.gpkg")[0] == 0
    np.testing.assert_allclose(cfgeo.read("p.gpkg")["pred"], data["pred"])


@pytest.mark.parametrize(
    "options",
    [
        "--covariates stack.tif --summed pop",
        "--covariates stack.tif#elev --summed pop=stack.tif#1",
        "--covariates elev=both.zip --covariates pop=both.zip/stack.tif#pop --summed pop",
    ],
)
def test_only_the_marked_covariate_is_summed(shell, wards, options):
    with zipfile.ZipFile("both.zip", "w") as archive:
        archive.write("stack.tif")
    status, out, _ = shell(f"{COUNTS.replace('--out r', '')} {options}")
    sources = {"pop": cfgeo.summed("stack.tif"), "elev": "stack.tif"}
    expected = cfgeo.fit(wards, "cases ~ elev + offset(log(pop))", "poisson", covariates=sources)
    assert status == 0 and json.loads(out)["warnings"] == []
    for term, row in json.loads(out)["coefficients"].items():
        assert row["estimate"] == pytest.approx(expected.coefficients["estimate"][term])


def test_an_averaged_exposure_is_told_its_flag(shell, wards):
    assert "--summed pop" in shell(f"{COUNTS.replace('--out r', '')} --covariates stack.tif")[2]


def test_a_count_of_the_training_polygons_is_shared_out_on_a_grid(shell, wards):
    wards.assign(pop=800).to_file("wards.gpkg")
    line = 'fit wards.gpkg "cases ~ offset(log(pop))" --family poisson'
    assert "--summed is not used" in shell(f"{line} --summed pop")[2]
    assert shell(f"{line} --summed pop --cell-size 500 --layers pred --out r")[::2] == (0, "")
    assert cfgeo.read("r/cells.gpkg")["pred"].sum() == pytest.approx(wards["cases"].sum(), rel=0.02)


@pytest.mark.parametrize("entry", ["t=climate.nc#temp", "t=climate.nc:temp", "t=NETCDF:climate.nc:temp"])
def test_a_netcdf_variable_is_chosen_by_name(shell, wards, entry):
    lon, lat = np.arange(8.9, 9.2, 0.002), np.arange(45.1, 45.3, 0.002)
    with netcdf_file("climate.nc", "w") as file:
        for axis, values, units in [("lon", lon, "degrees_east"), ("lat", lat, "degrees_north")]:
            file.createDimension(axis, len(values))
            variable = file.createVariable(axis, "d", (axis,))
            variable[:], variable.units = values, units
        file.createVariable("rain", "f", ("lat", "lon"))[:] = lat[:, None] + 0 * lon
        file.createVariable("temp", "f", ("lat", "lon"))[:] = 100 * lon + 0 * lat[:, None]
    wards.assign(y=200 * wards.centroid.to_crs(4326).x + wards["cases"] / 100).to_file("warm.gpkg")
    out = shell(f'fit warm.gpkg "y ~ t" --covariates {entry} --json')[1]
    assert json.loads(out)["coefficients"]["t"]["estimate"] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ('fit metres.geojson "cases ~ 1"', "--crs CODE"),
        ('fit wards.gpkg "cases ~ v" --covariates v=metres.geojson#cases', "--crs-of metres.geojson CODE"),
        ('fit cases.csv "cases ~ 1" --on code=ward --boundaries bare.shp', "--crs-of bare.shp CODE"),
        ('fit wards.gpkg "cases ~ 1" --cell-size 500 --layers pred --out r --mask bare.shp', "--crs-of bare.shp CODE"),
    ],
)
def test_advice_on_a_wrong_or_missing_crs_works_as_given(shell, wards, line, advice):
    noisy = wards.assign(cases=np.arange(36) % 5)
    Path("metres.geojson").write_text(noisy.set_crs(None, allow_override=True).to_json())
    wards[["ward", "geometry"]].to_file("bare.shp")
    os.remove("bare.prj")
    status, _, err = shell(line)
    assert status == 1 and re.findall(r"--crs.*CODE", err) == [advice]
    assert shell(f"{line} {advice.replace('CODE', 'EPSG:32632')}")[0] == 0


def test_a_warning_about_another_file_names_the_flag_for_that_file(shell, wards):
    degrees = wards.to_crs(4326).translate(-30, -90).set_crs(27700, allow_override=True)
    gpd.GeoDataFrame({"v": np.arange(36.0)}, geometry=degrees).to_file("v.gpkg")
    assert "--crs-of v.gpkg EPSG:4326" in shell('fit wards.gpkg "cases ~ v" --covariates v.gpkg')[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (JOIN, "needs both --boundaries FILE and --on COLUMN"),
        (f"{JOIN} --on code=ward --x a", "Leave out --x"),
        (f"{JOIN} --on code", "codes of the boundaries"),
        ("predict m.cfgeo --on code --out p.csv", "no INPUT for --on"),
        (f"{COUNTS} --covariates stack.tif --crs-of stack.tif 4326", "no vector file"),
        (f"{COUNTS} --covariates elev=stack.tif --summed pop", 'Add --covariates "pop=FILE"'),
        (f"{COUNTS} --covariates elev=stack.tif --summed pop=5", "needs a raster or polygons"),
        (f"{COUNTS} --covariates 5", "as in NAME=1000"),
        (f"{COUNTS} --covariates pop=absent.zip", "no file absent.zip"),
        ('fit wards.gpkg "cases ~ log(ward)"', "stored as text. Write as.numeric(ward)"),
        ('fit wards.gpkg "cases ~ 1" --model-crs 4326', "--model-crs must be"),
        ("predict m.cfgeo --like stack.tif --grid-crs 4326 --layers field --out p.tif", "given as --grid-crs"),
        ("predict m.cfgeo --cell-size 500 --layers p_exceed --out p.tif", "It takes --exceed"),
        ("predict m.cfgeo wards.gpkg --out p.csv", "supply it with --covariates"),
    ],
)
def test_a_slip_is_refused_in_the_terms_of_the_shell(shell, wards, line, message):
    status, _, err = shell(line)
    assert status == 1 and message in err and "unexpected" not in err


def test_a_users_own_text_is_not_rewritten(shell, wards):
    assert "'cell_size mask='" in shell('fit wards.gpkg "cases ~ `cell_size mask=`"')[2]


def test_a_row_has_one_number_in_every_message(shell):
    lines = [
        "Survey of 2020",
        "",
        "lon,lat,n,depth",
        *(f"{9 + k / 100},{45 + k % 5 / 100},{k % 7},1" for k in range(30)),
    ]
    for cells in ("9.1,45,-1,1", "9.1,45,,1", "9.1,north,1,1", "9.1,45,1,1,1"):  # two for the fit, two for the reader
        Path("survey.csv").write_text("\n".join([*lines[:9], "", cells, *lines[9:]]))
        assert "row 11 of survey.csv" in shell('fit survey.csv "n ~ 1" --family poisson')[2].lower()


def test_the_folder_is_all_old_or_all_new(shell, wards, monkeypatch):
    line = 'fit wards.gpkg "cases ~ 1" --out=~/r --cell-size 1000 --layers field'
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, os.getcwd())
    assert shell(line)[0] == 0 and "--overwrite" in shell(line)[2]
    before = {file: file.read_bytes() for file in Path("r").iterdir()}
    Path("r/field.tif").chmod(0o444)
    assert "field.tif is read-only" in shell(f"{line} --family poisson --overwrite")[2]
    Path("r/field.tif").chmod(0o644)
    with monkeypatch.context() as patch:
        patch.setattr("cfgeo._io.write.export.project_file", lambda *_: 1 / 0)
        assert shell(f"{line} --family poisson --overwrite")[0] == 1
    assert {file: file.read_bytes() for file in Path("r").iterdir()} == before
    assert "field.tif, cells.gpkg from" in shell('fit wards.gpkg "cases ~ 1" --out r --overwrite')[2]
