"""What a grid knows by itself, how often it warns, and how much memory it may take."""

import sys
import warnings

import dask_geopandas
import geopandas as gpd
import numpy as np
import psutil
import pytest
from affine import Affine

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._core import control_groups
from cfgeo._predict import memory, notes
from tests.geo.helpers import SOUTH, WEST, cells, centres, point_model, points, scatter, with_response, write_raster


def degrees(sites):
    return {"a": sites.to_crs(4326).x.round(5), "b": sites.to_crs(4326).y.round(5)}


@pytest.mark.parametrize(
    "columns",
    [
        lambda sites: {"a": sites.x, "b": sites.y},
        lambda sites: {"a": (sites.y / 1000).round(2), "b": (sites.x - WEST) / 7},
        degrees,
        lambda sites: {"a": sites.to_crs(4326).x % 360, "b": sites.y.round()},
    ],
)
def test_columns_that_are_the_coordinates_are_known_on_a_grid(columns):
    model = cfgeo.fit(points().assign(**columns(points().geometry)), "y ~ a + b")
    surface = model.predict_grid(1000, crs=3035, mask=None, layers=["pred"])
    at = centres(surface).to_crs(points().crs)
    truth = model.predict(gpd.GeoDataFrame(columns(at), geometry=at))["pred"]
    np.testing.assert_allclose(surface["pred"].ravel(), truth, atol=2e-3)


def test_coordinates_across_the_antimeridian_and_of_polygons():
    data = with_response(scatter(179.8, -17, 180.2, -16.8, 4326))
    for table, size in ((data, 4000), (cells(), 250)):
        model = cfgeo.fit(table.assign(east=table.representative_point().x), "y ~ east")
        surface = model.predict_grid(size, mask=None, layers=["pred"])
        at = centres(surface).to_crs(table.crs)
        truth = model.predict(gpd.GeoDataFrame({"east": at.x % 360 if table is data else at.x}, geometry=at))
        np.testing.assert_allclose(surface["pred"].ravel(), truth["pred"], atol=1e-6)


def test_a_column_that_only_follows_a_coordinate_is_not_one():
    data = points().assign(east=points().geometry.x + 100 * points()["x"])
    with pytest.raises(InputError, match="The grid needs 'east'"):
        cfgeo.fit(data, "y ~ east").predict_grid(1000)


@pytest.fixture
def faulty(tmp_path):
    """A fill value, a gap, and values out of range that differ from tile to tile; on a strip of five tiles."""
    values = np.tile(np.linspace(50, 90, 1100), (4, 1))
    values[0, ::50] = -9999
    values[1, ::50] = np.nan
    return write_raster(tmp_path / "x.tif", {"x": values}, Affine(9, 0, WEST, 0, -9, SOUTH + 3000))


def said_once(compute, *topics):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compute()
    said = [warning for warning in caught if warning.category is CfgeoWarning]
    assert [sum(topic in str(warning.message) for warning in said) for topic in topics] == [1] * len(topics)
    assert len(said) == len(topics)
    return said


def test_a_grid_warns_once_however_it_is_computed(faulty, tmp_path):
    from distributed import Client

    topics = ("outside the fitted range", "is not its nodata value", "have no prediction")
    surface = point_model().predict_grid(like=faulty, covariates=faulty, layers=["pred"], lazy=True, threads=2)
    for compute in (lambda: surface.compute(), lambda: surface.to_geotiff(tmp_path / "out.tif")):
        assert {warning.filename for warning in said_once(compute, *topics)} == {__file__}
    said_once(surface.to_xarray().compute, *topics)
    with Client(n_workers=2, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None):
        said = said_once(lambda: surface.compute(), *topics)
    assert {warning.filename for warning in said} == {__file__}  # here, and not on a worker


def test_partitions_take_point_covariates_and_warn_once():
    sites = points()[["geometry"]]
    frame = dask_geopandas.from_geopandas(sites, npartitions=3)
    stations = points().iloc[::7].to_crs(4326)
    for source in (stations, stations.set_geometry(points().iloc[::7].buffer(9).exterior)):
        lazy = point_model().predict(frame[frame.geometry.x < WEST + 10_000], covariates={"x": source})
        expected = point_model().predict(sites, covariates={"x": source})
        np.testing.assert_array_equal(lazy.compute(scheduler="sync")["pred"], expected["pred"])
    assert point_model().predict(sites.iloc[:0], covariates={"x": stations}).empty
    both = dask_geopandas.from_geopandas(points(), npartitions=3)
    said_once(lambda: point_model().predict(both, covariates={"x": 99, "z": 1}).compute(), "Both", "'z'", "range")


def test_a_worker_forgets_old_warnings(monkeypatch):
    monkeypatch.setattr(notes, "_REMEMBERED", 1)
    monkeypatch.setattr(notes, "_claimed", type(notes._claimed)())
    notices = notes.PerProcess()
    assert [notices.claim(topic) for topic in "aaba"] == [True, False, True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "taken"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_guard_heeds_ulimit(monkeypatch, kind, taken):
    import resource

    model = point_model()
    limit = getattr(psutil.Process().memory_info(), taken) + 200_000_000
    limits = {getattr(resource, kind): limit}
    monkeypatch.setattr(resource, "getrlimit", lambda which: (limits.get(which, resource.RLIM_INFINITY),) * 2)
    with pytest.raises(InputError, match=r"0\.2 GB are free.*lazy=True"):
        model.predict_grid(1, layers=["field"])


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": 900, "memory.current": 700, "memory.stat": "anon 1\ninactive_file 100"}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 900, "a/memory.current": 600, "a/memory.stat": ""}),
        (
            "5:cpu:/x\n4:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": 900,
                "memory/job/memory.usage_in_bytes": 800,
                "memory/job/memory.stat": "total_active_file 200",
            },
        ),
    ],
)
def test_the_guard_heeds_a_container_and_its_other_processes(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}")
    monkeypatch.setattr(control_groups, "_GROUPS", tmp_path)
    monkeypatch.setattr(control_groups, "_OWN_GROUPS", tmp_path / "own")
    assert memory.free_memory() == 300


def test_memory_that_runs_out_all_the_same_gets_the_same_advice(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("cfgeo._predict.tiles.assemble_series", exhausted)
    with pytest.raises(InputError, match="lazy=True"):
        point_model().predict_grid(1000, layers=["field"])
