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
