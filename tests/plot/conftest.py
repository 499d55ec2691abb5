import matplotlib.pyplot as plt
import pytest

import cfgeo


@pytest.fixture(autouse=True)
def figures(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda *args, **keywords: pytest.fail("A plot called show()."))
    yield
    plt.close("all")


@pytest.fixture(scope="package")
def model():
    """Counts at points given in degrees, with a name that is awkward in matplotlib."""
    data = cfgeo.simulate("multiscale", 600).to_crs(4326).rename(columns={"x2": r"$\cost$"})
    return cfgeo.fit(data, r"y ~ x1 + `$\cost$`", "poisson")
