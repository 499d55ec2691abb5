"""A small simulated panel, and a fit to it that the tests share."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import cfgeo

SIDE = 10  # cells of 1 km
MONTHS = pd.date_range("2020-01-01", periods=8, freq="MS")


@pytest.fixture(scope="session")
def panel():
    """Monthly counts in cells, with a hotspot that moves from west to east."""
    rng = np.random.default_rng(0)
    step, row, column = np.indices((len(MONTHS), SIDE, SIDE)).reshape(3, -1)
    x = np.tile(rng.normal(size=SIDE**2), len(MONTHS))
    pop = np.tile(rng.uniform(50, 150, SIDE**2), len(MONTHS))
    risk = 0.3 * x + 0.05 * step + 1.5 * np.exp(-((column - 1 - step) ** 2 + (row - 5) ** 2) / 8) - 3
    west, south = 400_000 + 1000 * column, 300_000 + 1000 * row
    columns = {"date": MONTHS[step], "step": step, "x": x, "pop": pop, "cases": rng.poisson(pop * np.exp(risk))}
    return gpd.GeoDataFrame(columns, geometry=shapely.box(west, south, west + 1000, south + 1000), crs=27700)


@pytest.fixture(scope="session")
def monthly(panel):
    return cfgeo.fit(panel, "cases ~ x + offset(log(pop))", "poisson", time="date", threads=1)


@pytest.fixture(scope="session")
def changing(panel):
    """A covariate that differs by cell and month, one that follows the month, and the time in the formula."""
    rng = np.random.default_rng(1)
    data = panel.assign(rain=rng.normal(size=len(panel)), holiday=(panel.step % 3 == 0) * 1.0)[panel.step < 5]
    formula = "cases ~ x + rain + holiday + step + (1 | step) + offset(log(pop))"
    return data, cfgeo.fit(data, formula, "poisson", time="step", threads=1)


@pytest.fixture(scope="session")
def halves():
    boxes = shapely.box([400_000, 405_000], 300_000, [405_000, 410_000], 310_000)
    return gpd.GeoDataFrame({"name": ["west", "east"]}, index=[7, 3], geometry=boxes, crs=27700)


@pytest.fixture(scope="session")
def totals(monthly, halves):
    """At every fitted month, and at the next."""
    return monthly.aggregate(halves, time=[*MONTHS, "2020-09-01"], draws=400)
