"""The solver's large arrays go as soon as they are done with, not when the garbage collector next runs."""

import gc
import weakref

import numpy as np
import pytest

import cfgeo
from cfgeo._core.crossfit.lattice.levels import Levels


@pytest.fixture
def lattices(monkeypatch):
    """Weak references to every set of knots that is made while the collector is off."""
    made = []
    build = Levels.__init__

    def recording(self, *arguments):
        build(self, *arguments)
        made.append(weakref.ref(self))

    monkeypatch.setattr(Levels, "__init__", recording)
    yield made
    gc.enable()


@pytest.mark.parametrize(
    ("formula", "time"), [("y ~ x1", None), ("y ~ svc(x1) + s(x2) + (1 | period)", None), ("y ~ x1", "period")]
)
def test_no_knots_outlive_a_fit_or_its_totals(lattices, formula, time):
    data = cfgeo.simulate("multiscale", 600).assign(period=np.arange(600) % 6)

    def work():
        cfgeo.fit(data, formula, "poisson", time=time).aggregate()

    work()  # numba holds on to the frames from which it compiles
    lattices.clear()
    gc.disable()
    work()
    assert len(lattices) >= 2
    assert [lattice() for lattice in lattices] == [None] * len(lattices)
