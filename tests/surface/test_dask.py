"""Tiles and partitions on a real cluster of two worker processes."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import dask
import dask_geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from distributed import Client, LocalCluster

from cfgeo import CfgeoWarning, InputError
from cfgeo._surface import surface_of, values_of
from tests.geo.helpers import SOUTH, WEST, point_model, points, write_raster

STRIP = shapely.box(WEST, SOUTH + 3000, WEST + 10_000, SOUTH + 3060)
LAYERS = ["pred", "field_sd"]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    point_model().predict()  # the workers load the compiled kernels
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    settings |= {"local_directory": tmp_path_factory.mktemp("dask")}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster, Client(cluster) as c:
        yield c


@dataclass
class Witness:
    """Stands in for the covariate `x`. It notes who computes each tile and each time it is sent, and can crash once."""

    folder: Path
    fatal_column: int | None = None

    def __call__(self, cells, note):
        column = cells.window.columns.start
        (self.folder / f"tile {column} {os.getpid()}").touch()
        if column == self.fatal_column and len(list(self.folder.glob(f"tile {column} *"))) == 1:
            os._exit(1)
        return {"x": np.zeros(len(cells.index))}

    def __getstate__(self):
        with open(self.folder / f"sent by {os.getpid()}", "a") as log:
            log.write("x")
        return self.__dict__


def strip(witness=None, covariate=0):
    """A lazy surface of 16 tiles in a row."""
    surface = point_model().predict_grid(2.5, covariates={"x": covariate}, mask=STRIP, layers=LAYERS, lazy=True)
    if witness:
        values = values_of(surface)
        surface = surface_of(replace(values, job=replace(values.job, samplers=[witness])))
    return surface


@pytest.fixture(scope="module")
def truth():
    surface = strip().compute(client=False)
    return np.array([surface[name] for name in LAYERS])


def read(path):
    with rasterio.open(path) as raster:
        return raster.read()


def workers_seen(folder):
    return {int(path.name.split()[-1]) for path in folder.glob("tile *")}


def test_the_open_client_writes_the_same_geotiff_and_gets_the_model_once(client, truth, tmp_path):
    path = strip(Witness(tmp_path)).to_geotiff(tmp_path / "a.tif")
    np.testing.assert_array_equal(read(path), truth.astype(np.float32))
    assert workers_seen(tmp_path) == set(client.run(os.getpid).values())
    assert len((tmp_path / f"sent by {os.getpid()}").read_text()) == 1


def test_there_are_no_seams(client):
    steps = np.abs(np.diff(strip().compute(client=client)["pred"], 2)).max(axis=0)
    at_seams = np.isin(np.arange(len(steps)) % 256, (254, 255))
    assert 0 < steps[at_seams].max() <= 2 * steps[~at_seams].max()


def test_client_false_stays_in_process(client, tmp_path):
    strip(Witness(tmp_path)).compute(client=False)
    assert workers_seen(tmp_path) == {os.getpid()}
    with pytest.raises(InputError, match="must be a distributed.Client"):
        strip().compute(client="cluster")


def test_a_lazy_dataset_computes_on_the_workers_and_only_the_chunks_asked_for(client, truth, tmp_path):
    dataset = strip(Witness(tmp_path)).to_xarray()
    np.testing.assert_array_equal(dataset["pred"][:, 600:700], truth[0, :, 600:700])
    assert len(list(tmp_path.glob("tile *"))) == 2
    np.testing.assert_array_equal(dataset.to_dataarray(), truth)
    assert os.getpid() not in workers_seen(tmp_path)
    assert sum("cfgeo-model" in str(key) for key in dataset.__dask_graph__()) == 1


def test_workers_read_rasters_and_their_gaps_are_reported_here(client, tmp_path):
    values = np.where(np.arange(10) == 3, np.nan, np.arange(10.0))[None]
    path = write_raster(tmp_path / "x.tif", {"x": values}, Affine(1000, 0, WEST, 0, -6000, SOUTH + 6000))
    with pytest.warns(CfgeoWarning, match="9,600 cells"):
        here = strip(covariate=path).compute(client=False)
    with pytest.warns(CfgeoWarning, match="9,600 cells"):
        there = strip(covariate=path).compute(client=client)
    np.testing.assert_array_equal(there["pred"], here["pred"])
    with pytest.warns(CfgeoWarning, match="Some cells .* 'x' is missing"):
        dataset = strip(covariate=path).to_xarray().compute(scheduler="synchronous")
    np.testing.assert_array_equal(dataset["pred"], here["pred"])


def test_partitions_equal_predict(client):
    data = points().to_crs(4326)
    frame = dask_geopandas.from_geopandas(data, npartitions=5)
    lazy = point_model().predict(frame, exceed=1)
    assert isinstance(lazy, dask_geopandas.GeoDataFrame) and lazy.crs == data.crs and dask.is_dask_collection(lazy)
    pd.testing.assert_frame_equal(lazy.compute(), point_model().predict(data, exceed=1))
    assert sum("cfgeo-model" in str(key) for key in lazy.optimize().__dask_graph__()) == 1
    bare = frame[frame["x"] > 2.2][["geometry"]]  # leaves some partitions empty
    expected = point_model().predict(data[data["x"] > 2.2].assign(x=1))
    pd.testing.assert_frame_equal(point_model().predict(bare, covariates={"x": 1}).compute(), expected)
    with pytest.raises(InputError, match="no column 'x'"):
        point_model().predict(bare)


def test_losing_a_worker_part_way_still_gives_a_whole_file(client, truth, tmp_path):
    path = strip(Witness(tmp_path, fatal_column=7 * 256)).to_geotiff(tmp_path / "a.tif", client=client)
    assert len(list(tmp_path.glob(f"tile {7 * 256} *"))) >= 2
    np.testing.assert_array_equal(read(path), truth.astype(np.float32))
