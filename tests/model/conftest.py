import numpy as np
import pytest

import cfgeo


@pytest.fixture(scope="session")
def _points():
    data = cfgeo.simulate("coarse", 400, seed=1)
    rng = np.random.default_rng(1)
    data["pop"] = rng.integers(50, 200, len(data)).astype(float)
    data["cases"] = rng.poisson(data["pop"] * data.mu / 100)
    data["n"] = rng.integers(5, 40, len(data))
    data["k"] = rng.binomial(data.n, data.mu / (1 + data.mu))
    data["use"] = rng.choice(["farm", "shop", "home"], len(data))
    return data


@pytest.fixture
def points(_points):
    """Simulated points in a 10 km square, with counts, exposures, trials and a category."""
    return _points.copy()


@pytest.fixture(scope="session")
def model(_points):
    return cfgeo.fit(_points, "cases ~ x1 + scale(x2) + use + offset(log(pop))", "poisson")
