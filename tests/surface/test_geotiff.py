import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine

import cfgeo
from cfgeo import CfgeoWarning, InputError, Surface
from cfgeo._io.atomic import atomic_write
from cfgeo._io.write import geotiff
from cfgeo._surface import values_of
from tests.geo.helpers import CRS, cell_model, point_model

TRANSFORM = Affine(10, 0, 1000, 0, -10, 50_000)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or links")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_file_is_a_described_float32_cog(tmp_path):
    surface = cell_model().predict_grid(500, breaks=[3000])
    with rasterio.open(surface.to_geotiff(tmp_path / "risk.tif")) as raster:
        assert raster.descriptions == tuple(surface.layers) and set(raster.dtypes) == {"float32"}
        assert np.isnan(raster.nodata) and raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (raster.crs.to_epsg(), raster.transform) == (CRS, surface.transform)
        expected = {"formula": cell_model().formula, "family": "poisson", "breaks": "3000"}
        assert (expected | {"cfgeo_version": cfgeo.__version__}).items() <= raster.tags().items()
        np.testing.assert_array_equal(raster.read(), np.array([surface[name] for name in surface], np.float32))
    with rasterio.open(surface.to_geotiff(tmp_path / "risk.tif", "pred_cv")) as raster:
        assert raster.descriptions == ("pred_cv",)
    assert set(contents(tmp_path)) == {"risk.tif", "risk.qml"}


@pytest.mark.parametrize("apart", [False, True], ids=["in process", "in a child process"])
def test_every_overview_of_a_constant_holds_that_constant(tmp_path, monkeypatch, apart):
    monkeypatch.setattr(geotiff, "_QUICK_COPY", 0 if apart else np.inf)
    values = np.full((1100, 1100), 7.25)
    values[:301, :301] = np.nan
    path = Surface({"a": values}, TRANSFORM, CRS).to_geotiff(tmp_path / "定数 'a'.tif")
    with rasterio.open(path) as raster:
        assert raster.overviews(1) == [2, 4, 8]
        np.testing.assert_array_equal(raster.read(1), values)
    for level in range(3):
        with rasterio.open(path, overview_level=level) as raster:
            overview = raster.read(1)
        assert set(overview[~np.isnan(overview)]) == {7.25} and np.isnan(overview).mean() == pytest.approx(0.074, 0.05)


def test_streaming_equals_memory_with_any_number_of_threads_and_without_dask(tmp_path, monkeypatch):
    for module in ("dask", "distributed", "xarray"):
        monkeypatch.setitem(sys.modules, module, None)
    keywords = {"cell_size": 30, "mask": 120, "covariates": {"x": 1}, "layers": ["pred", "field_sd"]}
    point_model().predict_grid(**keywords, threads=1).to_geotiff(tmp_path / "memory.tif")
    point_model().predict_grid(**keywords, threads=3, lazy=True).to_geotiff(tmp_path / "streamed.tif")
    with rasterio.open(tmp_path / "memory.tif") as memory, rasterio.open(tmp_path / "streamed.tif") as streamed:
        assert memory.width > 256
        np.testing.assert_array_equal(memory.read(), streamed.read())
    assert (tmp_path / "memory.qml").read_text() == (tmp_path / "streamed.qml").read_text()


def test_streaming_computes_only_a_few_tiles_ahead_of_the_writer(tmp_path, monkeypatch):
    started = []
    monkeypatch.setattr(
        "cfgeo._predict.tiles.TileJob.__call__", lambda job, window, *_, **__: started.append(window) or ({}, {})
    )
    stream = values_of(point_model().predict_grid(1, layers="field", lazy=True, threads=2)).stream(["field"], False)
    next(stream)
    stream.close()
    assert 1 <= len(started) <= 4


def test_progress_is_shown_on_request(tmp_path, capsys):
    cell_model().predict_grid(500, lazy=True, progress=True).to_geotiff(tmp_path / "a.tif")
    shown = capsys.readouterr().err
    assert "Predicting: 100%" in shown and "Compressing: 100%" in shown


def test_stale_statistics_are_removed(tmp_path):
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset/>")
    Surface({"a": [[1]]}, TRANSFORM, CRS).export(tmp_path)
    (tmp_path / "b.tif.aux.xml").write_text("<PAMDataset/>")
    Surface({"a": [[1]]}, TRANSFORM, CRS).to_geotiff(tmp_path / "b.tif")
    assert not list(tmp_path.glob("*.aux.xml"))


@pytest.mark.parametrize("method, name", [("to_geotiff", "pred.tif"), ("export", "")])
@pytest.mark.parametrize("step", ["cfgeo._predict.tiles.TileJob.__call__", "cfgeo._io.write.qml.style_file"])
def test_an_interrupted_write_leaves_the_old_files_and_nothing_else(tmp_path, monkeypatch, method, name, step):
    cell_model().predict_grid(500, layers="pred").export(tmp_path)
    before = contents(tmp_path)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        getattr(point_model().predict_grid(500, covariates={"x": 0}, lazy=True), method)(tmp_path / name, "pred")
    assert contents(tmp_path) == before


@posix
def test_ctrl_c_stops_a_stream_of_billions_of_cells(tmp_path):
    point_model().save(tmp_path / "model.cfgeo")
    (tmp_path / "old.tif").write_bytes(b"old")
    code = (
        "import sys; sys.modules.update(dask=None, distributed=None, xarray=None); "
        "import cfgeo, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "cfgeo.load('model.cfgeo').predict_grid(0.2, layers='field', lazy=True, progress=True).to_geotiff('old.tif')"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(cfgeo.__file__).parents[1])}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.PIPE, env=environment) as child:
        try:
            assert child.stderr.read(120).count(b"Predicting") > 1
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()
    assert set(contents(tmp_path)) == {"model.cfgeo", "old.tif"} and contents(tmp_path)["old.tif"] == b"old"


@posix
@pytest.mark.parametrize("step", ["stage", "compress"])
@pytest.mark.parametrize("limit", [1000, 600_000, 850_000])
def test_a_full_disk_is_an_error_and_leaves_the_old_file(tmp_path, monkeypatch, step, limit):
    import resource

    original, limits = getattr(geotiff, step), resource.getrlimit(resource.RLIMIT_FSIZE)

    def cramped(*arguments, **keywords):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            return original(*arguments, **keywords)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr(geotiff, step, cramped)
    (tmp_path / "old.tif").write_bytes(b"old")
    with pytest.raises(cfgeo.CfgeoError, match="disk full"):
        Surface({"a": np.random.default_rng(0).normal(size=(512, 512))}, TRANSFORM, CRS).to_geotiff(
            tmp_path / "old.tif"
        )
    assert contents(tmp_path) == {"old.tif": b"old"}


def test_export_leaves_out_polygons_that_would_be_too_many(tmp_path, monkeypatch):
    monkeypatch.setattr("cfgeo._io.write.export.MAX_EXPORTED_CELLS", 100)
    with pytest.warns(CfgeoWarning, match="no layer of cells"):
        project = cell_model().predict_grid(500, layers="pred", lazy=True).export(tmp_path / "new" / "folder")
    assert "layername=cells" not in project.read_text() and "layername=scales" in project.read_text()


def test_bad_paths_name_the_cause(tmp_path):
    surface = Surface({"a": [[1]]}, TRANSFORM, CRS)
    (tmp_path / "folder.tif").mkdir()
    (tmp_path / "file").touch()
    for name, message in (("folder.tif", "is a folder"), ("absent/a.tif", "does not exist"), ("a.gpkg", "end in .tif")):
        with pytest.raises(InputError, match=message):
            surface.to_geotiff(tmp_path / name)
    with pytest.raises(InputError, match="Cannot make the folder"):
        surface.export(tmp_path / "file")


@posix
def test_an_atomic_write_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    with atomic_write(tmp_path / "link") as temporary:
        temporary.write_text("new")
        assert (tmp_path / "real").read_text() == "old"
    assert (tmp_path / "link").is_symlink() and contents(tmp_path) == {"link": b"new", "real": b"new"}
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640
