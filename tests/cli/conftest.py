import shlex

import pytest

import cfgeo
from cfgeo import _cli as cli


@pytest.fixture(scope="module")
def sites():
    data = cfgeo.simulate("coarse", 300).rename(columns={"y": "count"})[["count", "x1", "geometry"]]
    return data.assign(name=["=1+1", *(f"site {k}" for k in range(299))])


@pytest.fixture(scope="module")
def model(sites):
    return cfgeo.fit(sites, "count ~ x1", "poisson")


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys, sites, model):
    """Runs a command line in a folder that holds a model, and its data as a spreadsheet abroad saves them."""
    monkeypatch.chdir(tmp_path)
    table = sites.drop(columns="geometry").join(sites.get_coordinates()).rename(columns=lambda name: f" {name.upper()}")
    table.to_csv("sites.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    model.save("m.cfgeo")

    def run(line):
        try:
            status = cli.main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
