"""One seed gives one model to the last bit, with any number of threads and beside any other fit."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import geopandas as gpd
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cfgeo

# The solver takes a second thread above 24,576 rows and a third above 40,960. Other sums are split above 32,768.
ROWS = 41_000
MAIN_LOOP = {"crossfit": "solver", "holdout": "local"}  # the module whose work must reach another thread

each_method = pytest.mark.parametrize("method", MAIN_LOOP)


@cache
def table():
    random = np.random.default_rng(0)
    east, north, x = random.uniform(-1, 1, (3, ROWS))
    columns = {"x": x, "use": random.choice(["farm", "home"], ROWS)}
    columns["y"] = random.poisson(np.exp(0.5 * x + np.sin(4 * east) * np.cos(3 * north)))
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(15 + east / 10, 45 + north / 10), crs=4326)


def fit(method, threads, seed=0):
    """The formula's transforms hold state, and the CRS must be chosen: both could leak from one fit to another."""
    formula = f"y ~ scale(x) * use + bs(I(x**2), df={4 + seed})"
    return cfgeo.fit(table(), formula, "poisson", method=method, decay=0.5, seed=seed, threads=threads)


@cache
def alone(method, seed=0):
    return fit(method, 1, seed)


def assert_same(model, expected):
    assert expected.scales["accepted"].any()
    assert_frame_equal(model.coefficients, expected.coefficients, check_exact=True)
    assert_frame_equal(model.scales, expected.scales, check_exact=True)
    assert_frame_equal(model.predict(table()[::20]), expected.predict(table()[::20]), check_exact=True)


@contextmanager
def modules_on_new_threads():
    """Collect the short names of cfgeo's modules whose functions run on a thread started in the block."""
    modules = set()

    def record(frame, event, argument):
        if event == "call" and (name := frame.f_globals.get("__name__", "")).startswith("cfgeo."):
            modules.add(name.rpartition(".")[2])

    threading.setprofile(record)
    try:
        yield modules
    finally:
        threading.setprofile(None)


@each_method
@pytest.mark.parametrize("threads", [2, 3])
def test_a_fit_does_not_depend_on_its_threads(method, threads):
    expected = alone(method)
    with modules_on_new_threads() as modules:
        model = fit(method, threads)
    assert MAIN_LOOP[method] in modules
    assert_same(model, expected)


@each_method
def test_fits_at_once_equal_fits_in_turn(method):
    together = threading.Barrier(2, timeout=600)

    def run(seed):
        together.wait()  # so each has a thread of its own, and they start at the same moment
        return fit(method, 2, seed)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, [0, 1])
    assert_same(first, alone(method))
    assert_same(second, alone(method, 1))
