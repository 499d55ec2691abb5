"""From a saved model to checks, zone totals, scores and a report; and what `fit` says before and after it fits."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cfgeo
from cfgeo import _progress
from tests.geo.helpers import WEST, cell_model, cells, points

RATES = '"cases ~ x + offset(log(pop))" --family poisson'


@pytest.fixture
def folder(shell):
    cell_model().save("cells.cfgeo")
    side = np.where(cells().bounds["minx"] < WEST + 5000, "west", "=east")
    cells().assign(side=side).dissolve("side")[["geometry"]].to_file("sides.gpkg")
    points().assign(east=points().geometry.x, week=points().index % 3, wet=points().index % 3 == 0).to_file("p.gpkg")
    return shell


def test_check_gives_the_verdicts_with_remedies_in_flags(shell):
    noisy = points().assign(cases=points()["cases"] * np.random.default_rng(0).integers(0, 2, 300))
    model = cfgeo.fit(noisy, "cases ~ x", "poisson", method="holdout")
    model.save("noisy.cfgeo")
    status, out, _ = shell("check noisy.cfgeo")
    assert status == 0 and "WARNING  excess_zeros" in out and "--family" in out and "family=" not in out
    facts = json.loads(shell("check noisy.cfgeo --json")[1])
    assert not facts["checks_ok"] and facts["checks"]["excess_zeros"]["value"] == model.check()["excess_zeros"].value
    noisy.to_file("noisy.gpkg")
    out = shell('fit noisy.gpkg "cases ~ x" --family poisson --method holdout')[1]
    assert "These checks warn:\nWARNING" in out and "collinearity" not in out


def test_aggregate_prints_and_writes_what_python_gives(folder):
    expected = cell_model().aggregate("sides.gpkg", per=1000, relative=True, exceed=1, draws=100)
    line = "aggregate cells.cfgeo sides.gpkg --per 1000 --relative --exceed 1 --draws 100"
    printed = pd.DataFrame(json.loads(folder(f"{line} --json")[1])["results"])
    assert list(printed["side"]) == ["=east", "west"]
    assert folder(f"{line} --out z.csv")[0] == folder(f"{line} --out z.gpkg")[0] == folder(f"{line} --out z")[0] == 0
    for table in (printed, pd.read_csv("z.csv"), cfgeo.read("z.gpkg"), cfgeo.read("z/zones.gpkg")):
        for name in ("pred", "rate_upper", "relative_risk", "p_exceed", "observed"):
            np.testing.assert_allclose(table[name], expected[name])
    assert pd.read_csv("z.csv")["side"][0] == "'=east"
    assert "P(relative risk &gt; 1)" in Path("z/project.qgs").read_text("utf-8")
    assert "Add --overwrite" in folder(f"{line} --out z")[2]


def test_aggregate_by_a_column_and_over_other_rows(folder):
    header, *rows = folder("aggregate cells.cfgeo --by use --draws 100")[1].splitlines()
    observed = [float(row.split()[header.split().index("observed")].replace(",", "")) for row in rows]
    assert observed == list(cells().groupby("use")["cases"].sum())
    assert f"first 40 of {len(cells())} zones" in folder("aggregate cells.cfgeo --by x --draws 100")[1]
    (total,) = json.loads(folder("aggregate cells.cfgeo --data p.gpkg --draws 100 --json")[1])["results"]
    assert total["pred"] == pytest.approx(cell_model().predict(points())["pred"].sum())


def test_aggregate_tells_the_rows_of_the_zones_from_those_of_the_model(folder):
    west = cfgeo.read("sides.gpkg").tail(1)
    pd.concat([west, west.set_geometry(west.translate(50_000))]).to_file("west.gpkg")
    status, _, err = folder("aggregate cells.cfgeo west.gpkg --draws 100 --out z.csv")
    assert status == 0 and "whole rows (rows 10, 11," in err and "left empty: row 2." in err
    assert "index" not in pd.read_csv("z.csv")


def test_validate_scores_one_model_and_ranks_several(folder):
    facts = json.loads(folder("validate cells.cfgeo --folds 2 --blocks --out held.gpkg --json")[1])
    expected = cfgeo.cross_validate(cell_model(), folds=2, blocks=True)
    assert facts["scores"]["cfgeo"]["crps"] == expected.scores.loc["cfgeo", "crps"]
    np.testing.assert_allclose(cfgeo.read("held.gpkg")["pred"], expected.predictions["pred"])
    cfgeo.fit(cells(), "cases ~ 1", "negbin").save("bare.cfgeo")
    out = folder("validate bare.cfgeo cells.cfgeo --folds use")[1]
    assert out.startswith("3 given folds") and out.index("cells.cfgeo") < out.index("bare.cfgeo")


def test_report_and_fit_write_the_page(folder, monkeypatch):
    # Rendering takes most of the time, and tests/plot/test_report.py looks at the pictures.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **more: isinstance(to, Path) and to.touch())
    assert folder('report cells.cfgeo --per 1000 --title "A & B" --out r.html')[0] == 0
    assert "<h1>A &amp; B</h1>" in Path("r.html").read_text("utf-8")
    line = f"fit p.gpkg {RATES} --cell-size 500 --covariates x=0 --layers relative_risk --relative --report --out o"
    status, out, _ = folder(line)
    assert status == 0 and "report.html" in out and "On the grid" in Path("o/report.html").read_text("utf-8")
    monkeypatch.setattr("cfgeo._cli.folder._MOST_DRAWN", 10)
    assert "The report leaves out the grid" in folder(f"{line} --overwrite")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("aggregate cells.cfgeo --out z.shp", "name a folder"),
        ("aggregate cells.cfgeo --by district", "district"),
        ("aggregate cells.cfgeo --crs 4326", "no INPUT"),
        ("aggregate m.cfgeo --per 1000", "--per needs a rate"),
        ("validate m.cfgeo m.cfgeo", "named twice"),
        ("validate m.cfgeo cells.cfgeo --out a.csv", "one model"),
        ("validate m.cfgeo cells.cfgeo", "different rows"),
        ("validate cells.cfgeo --blocks --groups use", "--groups cannot be combined with --blocks"),
        ("report m.cfgeo --out r.pdf", "must end in .html"),
        (f"fit p.gpkg {RATES} --report", "A report needs a folder"),
    ],
)
def test_refusals(folder, line, message):
    status, out, err = folder(line)
    assert (status, out) == (1, "") and message in err


class Fitting(Exception):
    pass


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{RATES}", "The grid needs 'x', 'pop'"),
        (f"{RATES} --layers rate", "The grid needs 'x',"),
        (f"{RATES} --covariates x=nowhere.tif --covariates pop=1", "nowhere.tif"),
        (f"{RATES} --cell-size -5", "--cell-size"),
        ('"cases ~ 1" --family poisson --relative', "--relative needs a rate"),
        (f"{RATES} --layers rate_lower --covariates x=0", "Fitting"),
        (f"{RATES} --layers field", "Fitting"),
        ('"y ~ east + (1 | use)"', "Fitting"),
        ('"y ~ wet" --time week', "Fitting"),
    ],
)
def test_fit_refuses_beforehand_only_what_would_fail_afterwards(folder, monkeypatch, arguments, message):
    def fit(*arguments, **keywords):
        raise Fitting

    monkeypatch.setattr("cfgeo._api.fit.fit", fit)
    assert message in folder(f"fit p.gpkg --cell-size 500 {arguments} --out o")[2]


def test_a_log_gets_no_bar_and_plain_lines_on_request(shell, monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    line = "aggregate m.cfgeo --draws 100"
    assert shell(line)[2] == ""
    assert shell(f"{line} --progress")[2].splitlines()[-1] == "Zone intervals: 100%"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "\rZone intervals:   0%|" in shell(line)[2]
    assert shell(f"{line} --quiet")[2] == ""
