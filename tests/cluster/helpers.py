"""Simulated rows with a known truth, and clusters on loopback."""

from contextlib import contextmanager
from unittest import mock

import dask_geopandas
import geopandas as gpd
import numpy as np
from distributed import Client, LocalCluster
from scipy import ndimage, special

import cfgeo
from cfgeo._core.crossfit.blocks import division, pilot_rows

SIDE = 20_000.0
CORNER = np.array([400_000.0, 5_000_000.0])


def surface(rng, xy, radius, sd, ratio=1.0):
    """A Gaussian random field, which is `ratio` times smoother to the east."""
    cell = SIDE / 400
    values = ndimage.gaussian_filter(
        rng.standard_normal((400, 400)), (radius * ratio / cell, radius / cell), mode="wrap"
    )
    return ndimage.map_coordinates(values * sd / values.std(), xy.T / cell, order=1, mode="grid-wrap")


def simulated(count, family="gaussian", xy=None, ratio=1.0, seed=0):
    """`x` is noise, `w` is smooth, and `truth` is the linear predictor."""
    rng = np.random.default_rng(seed)
    xy = SIDE * rng.random((count, 2)) if xy is None else xy
    x = rng.standard_normal(count)
    w = surface(rng, xy, 600, 1.0)
    truth = 0.3 + 0.4 * x + 0.3 * w + sum(surface(rng, xy, *scale, ratio) for scale in [(1500, 0.5), (250, 0.4)])
    mean = np.exp(truth)
    y = {
        "gaussian": lambda: rng.normal(truth, 0.5),
        "poisson": lambda: rng.poisson(mean * rng.lognormal(0, 0.2, count)),
        "binomial": lambda: rng.binomial(1, special.expit(truth)),
        "positive": lambda: mean * rng.gamma(3, 1 / 3, count),
    }[family]()
    points = gpd.points_from_xy(*(xy + CORNER).T, crs=32632)
    return gpd.GeoDataFrame({"y": y, "x": x, "w": w, "truth": truth}, geometry=points)


@contextmanager
def cluster_client(folder, processes):
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "worker_dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings |= {"n_workers": 2 if processes else 1, "threads_per_worker": 1, "local_directory": folder}
    with LocalCluster(processes=processes, **settings) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def fit_in_blocks(client, table, formula="y ~ x + w", family="gaussian", *, blocks=2, parts=2, pilot=1.0, **keywords):
    """As if the table were large: in that many `blocks`, with that share of the rows in the `pilot`."""
    frame = dask_geopandas.from_geopandas(table, npartitions=parts, sort=False)
    with (
        mock.patch.object(division, "BLOCK_ROWS", len(table) // blocks + 1),
        mock.patch.object(pilot_rows, "PILOT_ROWS", pilot * len(table)),
    ):
        return cfgeo.fit(frame, formula, family, client=client, **keywords)


def errors(model, new):
    """Of the linear predictor, and whether its interval covers the truth."""
    predicted = model.predict(new, layers=["link", "link_sd"], site_effect=False)
    error = (predicted["link"] - new["truth"]).to_numpy()
    return error, np.abs(error) < 1.96 * predicted["link_sd"].to_numpy()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_agree(ours, in_memory, new, error=0.01):
    """In error, coverage, coefficients and their standard errors."""
    (our_error, we_cover), (their_error, they_cover) = errors(ours, new), errors(in_memory, new)
    assert rms(our_error) < (1 + error) * rms(their_error)
    assert abs(we_cover.mean() - they_cover.mean()) < 0.02
    first, second = ours.coefficients, in_memory.coefficients
    assert list(first.index) == list(second.index)
    assert ((first["estimate"] - second["estimate"]).abs() < second["se"] / 4).all()
    np.testing.assert_allclose(first["se"].iloc[1:], second["se"].iloc[1:], rtol=0.1)
    assert ours.converged
