import numpy as np
import pytest

import cfgeo


@pytest.fixture(scope="package")
def counts():
    """Poisson counts with a smooth field, and labels for an index."""
    data = cfgeo.simulate("coarse", 1500, seed=3)
    return data.set_axis([f"site{k}" for k in range(len(data))])


@pytest.fixture(scope="package")
def model(counts):
    return cfgeo.fit(counts, "y ~ x1 + x2", "poisson")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
