import geopandas as gpd
import numpy as np
import pytest

import cfgeo


def _scatter(seed, rows):
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(0, 10_000, (2, rows))
    columns = {
        "x": rng.uniform(0, 1, rows),
        "z": rng.normal(size=rows),
        "u": rng.normal(size=rows),
        "depth": rng.lognormal(3, 1, rows),
        "day": rng.integers(0, 730, rows),
        "g": rng.integers(0, 25, rows),
        "soil": rng.choice(["clay", "loam", "sand"], rows),
        "noise": rng.normal(0, 0.5, rows),
        "slope": np.sin(east / 2500),
        "field": np.cos(north / 2000),
    }
    data = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(east + 5e5, north + 4e6), crs=32654)
    return data.assign(of_group=rng.normal(0, 0.7, 25)[data.g])


@pytest.fixture(scope="session")
def scatter():
    """Makes points with covariates, and with parts to build a response from."""
    return _scatter


@pytest.fixture(scope="session")
def _survey():
    data = _scatter(0, 700)
    truth = np.sin(6 * data.x) + data.slope * data.z + data.of_group + data.field + 0.5 * (data.soil == "sand")
    return data.assign(truth=truth, y=truth + data.noise)


@pytest.fixture
def survey(_survey):
    return _survey.copy()


@pytest.fixture(scope="session")
def model(_survey):
    """One of each term."""
    return cfgeo.fit(_survey, "y ~ soil + s(x) + svc(z) + (1 + u || g)")
