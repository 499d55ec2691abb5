import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine

import cfgeo
from cfgeo import _cli as cli

FIT = 'fit sites.csv "count ~ x1" --family poisson --crs EPSG:32654 --decimal ,'


def test_demo_writes_layers_and_a_picture(shell):
    status, out, _ = shell("demo --json")
    result = json.loads(out)
    assert status == 0 and result["simulated"] and result["warnings"] == []
    assert {Path(file) for file in result["files"]} == set(Path("out").iterdir())
    assert Path("out/overview.png").read_bytes().startswith(b"\x89PNG")
    features = cfgeo.read("out/predictions.gpkg")
    with rasterio.open("out/pred.tif") as raster:
        pixels = raster.read(1)[rasterio.transform.rowcol(raster.transform, features.centroid.x, features.centroid.y)]
    np.testing.assert_allclose(pixels, features["pred"], rtol=1e-5)
    assert cfgeo.read("out/cells.gpkg").shape[0] == len(features)
    status, _, err = shell("demo")
    assert status == 1 and "--overwrite" in err


def test_fit_equals_python_and_summary_repeats_it(shell, model):
    Path("r").mkdir()
    Path("r/rate.tif").write_text("from an earlier run")
    status, out, err = shell(f"{FIT} --cell-size 1000 --covariates x1=0 --layers pred --mask none --out r --json")
    result = json.loads(out)
    assert status == 0 and "rate.tif" in err and "rate.tif" in result["warnings"][0]
    assert result["coefficients"]["x1"] == pytest.approx(model.coefficients.loc["x1"].to_dict())
    with rasterio.open("r/pred.tif") as raster:
        np.testing.assert_allclose(
            raster.read(1), model.predict_grid(1000, covariates={"x1": 0}, mask=None)["pred"], 1e-5
        )
    assert json.loads(shell("summary r/model.cfgeo --json")[1])["scales"] == result["scales"]
    assert shell("summary r/model.cfgeo")[1] == Path("r/summary.txt").read_text("utf-8")


def test_json_holds_the_measures_of_the_summary(shell):
    """Under negbin the two models estimate different alphas, so there are two GLM deviances to mix up."""
    result = json.loads(shell(FIT.replace("poisson", "negbin") + " --out r --json")[1])
    text = Path("r/summary.txt").read_text("utf-8")
    labels = {"deviance": "Deviance", "mcfadden_r2": "(McFadden)", "pseudo_r2": "(deviance)"}
    for name, label in labels.items():
        printed = text.split(label)[1].replace(",", "").split()[:2]
        assert [result["glm"][name], result[name]] == pytest.approx(list(map(float, printed)), rel=1e-3, abs=1e-3)


def test_fit_samples_a_missing_covariate_from_a_raster(shell):
    bands = dict(zip("ab", np.random.default_rng(0).normal(size=(2, 12, 12)), strict=True))
    cfgeo.Surface(bands, Affine(1000, 0, 379_000, 0, -1000, 3_951_000), 32654).to_geotiff("c.tif")
    status, out, _ = shell(FIT.replace("~ x1", "~ x1 + h") + " --covariates h=c.tif#b --json")
    expected = cfgeo.read("sites.csv", crs=32654).rename(columns=str.lower)
    expected = cfgeo.fit(expected, "count ~ x1 + h", "poisson", covariates={"h": ("c.tif", "b")})
    assert json.loads(out)["coefficients"]["h"]["estimate"] == pytest.approx(expected.coefficients.estimate["h"])


def test_layers_of_a_geopackage_as_mask_and_covariate(shell, model, sites):
    zones = sites.head(2).assign(v=[-1.0, 1.0], geometry=sites.head(2).buffer(900))
    zones.to_file("z.gpkg", layer="zones")
    sites.to_file("z.gpkg", layer="sites")
    line = "predict m.cfgeo --cell-size 500 --covariates x1=z.gpkg:zones#v --out g.gpkg --mask z.gpkg"
    assert "z.gpkg:LAYER" in shell(line)[2] and shell(f"{line}:zones")[0] == 0
    expected = model.predict_grid(500, mask=zones, covariates={"x1": (zones, "v")}).to_geodataframe()
    np.testing.assert_allclose(cfgeo.read("g.gpkg")["pred"], expected["pred"], rtol=1e-6)


@pytest.mark.parametrize("out", ["p.gpkg", "p.parquet", "p.csv"])
def test_predict_at_rows(shell, model, sites, out):
    assert shell(f"predict m.cfgeo sites.csv --crs 32654 --exceed 2 --breaks 500 1900 --out {out}")[0] == 0
    found, expected = cfgeo.read(out, crs=32654), model.predict(exceed=2, breaks=[500, 1900])
    pd.testing.assert_frame_equal(found[list(expected)[:-1]], expected.iloc[:, :-1], check_dtype=False)
    assert found.geom_equals_exact(sites, 1e-6).all()
    assert found["NAME"][0] == ("'=1+1" if out == "p.csv" else "=1+1")


@pytest.mark.parametrize(("out", "raster"), [("g.tif", "g.tif"), ("maps", "maps/field.tif")])
def test_predict_on_a_grid_replaces_only_when_told(shell, model, out, raster):
    line = f"predict m.cfgeo --layers field --out {out} --cell-size"
    assert shell(f"{line} 1000")[0] == 0
    before = Path(raster).read_bytes()
    assert shell(f"{line} 2000")[0] == 1 and Path(raster).read_bytes() == before
    assert shell(f"{line} 2000 --overwrite")[0] == 0
    with rasterio.open(raster) as written:
        np.testing.assert_allclose(
            written.read(1, masked=True).filled(np.nan), model.predict_grid(2000, layers=["field"])["field"], 1e-5
        )


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "COMMAND"),
        ("fit sites.csv", 2, "FORMULA"),
        (f"{FIT} --cell-size big", 2, "--cell-size"),
        ('fit none.gpkg "y ~ 1"', 1, "no file none.gpkg"),
        ('fit sites.csv "count ~ 1"', 1, "with --crs CODE"),
        (FIT.replace("count", "cuont"), 1, "cuont"),
        (f"{FIT} --family poison", 1, "poisson"),
        (f"{FIT} --level 95", 1, "level"),
        (f"{FIT} --cell-size 500", 1, "--out DIR"),
        (f"{FIT} --out r.gpkg", 1, "must be a folder"),
        (f"{FIT} --mask 500 --out r", 1, "--cell-size or --like"),
        (f"{FIT} --cell-size 500 --out r", 1, '--covariates "x1=..."'),
        ("summary sites.csv", 1, "model"),
        ("predict m.cfgeo --out p.shp", 1, ".gpkg, .parquet or .csv"),
        ("predict m.cfgeo --crs 4326 --cell-size 500 --out p.tif", 1, "--grid-crs"),
        ("predict m.cfgeo sites.csv --cell-size 500 --out p.tif", 1, "either INPUT or a grid"),
        ("predict m.cfgeo --cell-size 500 --layers field --out p.png", 1, ".tif or .gpkg"),
        ("predict m.cfgeo --cell-size 0.005 --layers field --out p.tif", 1, "--cell-size is in metres"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(shell, line, status, message):
    found, out, err = shell(line)
    assert (found, out) == (status, "") and err.startswith("cfgeo: error: ") and err.count("\n") == 1
    assert message in err and "unexpected" not in err
    assert sorted(os.listdir()) == ["m.cfgeo", "sites.csv"]


def test_a_fault_shows_its_traceback_only_on_request(shell, monkeypatch):
    monkeypatch.setattr("cfgeo._api.load.load", lambda path: 1 / 0)
    assert shell("summary m.cfgeo")[2].startswith("cfgeo: error: ZeroDivisionError")
    with pytest.raises(ZeroDivisionError):
        shell("summary m.cfgeo --debug")


def test_every_example_in_the_help_parses(shell):
    for verb in ("", "fit", "predict", "summary", "demo"):
        examples = re.findall(r"^  cfgeo (.*)", shell(f"{verb} --help")[1], re.MULTILINE)
        assert examples and all(cli._parser().parse_args(shlex.split(line)).run for line in examples)


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "cfgeo", "--help"], capture_output=True, text=True)
    assert done.returncode == 0 and "cfgeo._cli" in done.stderr and "numpy" not in done.stderr


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process.")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_progress_goes_to_stderr_and_ctrl_c_is_clean(shell, stop):
    Path("big.tif").write_text("old")
    line = "predict m.cfgeo --cell-size 0.7 --mask none --layers field --out big.tif --overwrite --threads 1 --progress"
    with subprocess.Popen(
        [sys.executable, "-m", "cfgeo", *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        bufsize=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    ) as process:
        assert b"%" in iter(lambda: process.stderr.read(1), b"")
        process.send_signal(stop)
        out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (130, b"") and err.endswith(b"cfgeo: interrupted\n") and b"Traceback" not in err
    assert sorted(os.listdir()) == ["big.tif", "m.cfgeo", "sites.csv"] and Path("big.tif").read_text() == "old"
