"""Files go where they were asked for, all together or not at all, and spare what is not theirs."""

import errno
import os
import stat
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
from affine import Affine

from cfgeo import CfgeoError, CfgeoWarning, InputError, Surface
from cfgeo._io import atomic
from tests.geo.helpers import CRS, cell_model

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX names, links or permissions")
REPLACE = os.replace


def surface(value=1.0, names=("pred",)):
    return Surface(dict.fromkeys(names, np.full((2, 2), value)), Affine(10, 0, 1000, 0, -10, 50_000), CRS)


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@posix
@pytest.mark.parametrize("odd", ["a!b", "a;b?c#d%20", "a\tb\n", "x.zip!y", "zip:a", "{a}[b]'\"&", "caf\udce9"])
def test_odd_names_of_files_and_folders_are_taken_as_they_are(tmp_path, monkeypatch, odd):
    monkeypatch.chdir(tmp_path)
    try:
        os.mkdir(odd)
    except OSError:
        pytest.skip("the file system does not take this name")
    surface().to_gpkg(f"{odd}/{odd}.gpkg", layer="first")
    surface().to_gpkg(f"{odd}/{odd}.gpkg")
    surface().to_geotiff(f"{odd}/{odd}.tif")
    assert os.listdir() == [odd] and set(os.listdir(odd)) == {f"{odd}.{ending}" for ending in ("gpkg", "tif", "qml")}
    os.rename(f"{odd}/{odd}.gpkg", "plain.gpkg")
    os.rename(f"{odd}/{odd}.tif", "plain.tif")
    assert set(pyogrio.list_layers("plain.gpkg")[:, 0]) == {"first", "cells", "layer_styles"}
    with rasterio.open("plain.tif") as raster:
        assert raster.read(1).tolist() == [[1, 1], [1, 1]]


@posix
def test_an_odd_folder_is_refused_where_there_is_no_plain_way_to_it(tmp_path, monkeypatch):
    (tmp_path / "a!b").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "a!b"))
    with pytest.raises(InputError, match="Choose another folder"):
        surface().export(tmp_path / "a!b" / "new" / "maps")
    assert contents(tmp_path) == {"a!b": False}


def test_what_cannot_be_a_file_is_refused(tmp_path):
    for path, message in ((None, "not a path"), ("a\0.tif", "not a path"), (tmp_path / f"{'a' * 300}.tif", "Cannot")):
        with pytest.raises(InputError, match=message):
            surface().to_geotiff(path)


def test_the_path_that_is_returned_is_the_one_that_was_written(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert surface().to_geotiff("~/a.tif").is_file() and surface().to_gpkg("~/a.gpkg").is_file()


@pytest.mark.parametrize("links", [True, False], ids=["with links", "as on Windows"])
@pytest.mark.parametrize(
    ("error", "raised"),
    [(PermissionError(), InputError), (OSError(errno.EIO, "Bad disk"), CfgeoError), (KeyboardInterrupt(),) * 2],
)
def test_a_failure_at_any_step_undoes_the_steps_before_it(tmp_path, monkeypatch, links, error, raised):
    monkeypatch.setattr(atomic, "_LINKS_ARE_SAFE", links)
    for name in ("a", "gone", "b"):
        (tmp_path / name).write_text("old")
    before = contents(tmp_path)

    def write(failing):
        steps = []

        def replace(source, target):
            steps.append(source)
            if len(steps) == failing:
                raise error
            REPLACE(source, target)

        monkeypatch.setattr(os, "replace", replace)
        with atomic.all_or_nothing() as batch:
            batch.remove(tmp_path / "gone")
            for path in (tmp_path / "a", batch.folder(tmp_path / "x" / "y") / "new", tmp_path / "b"):
                with atomic.atomic_write(path) as temporary:
                    temporary.write_text("new")

    moves = 3 if links else 6
    for failing in range(1, moves + 1):
        with pytest.raises(raised if isinstance(raised, type) else KeyboardInterrupt):
            write(failing)
        assert contents(tmp_path) == before
    write(moves + 1)
    assert {Path(name).name: text for name, text in contents(tmp_path).items() if text} == dict.fromkeys(
        ("a", "b", "new"), b"new"
    )


@pytest.mark.parametrize("locked", ["project.qgs", "pred.qml", "cells.gpkg", "pred.tif.aux.xml"])
def test_an_export_with_a_locked_file_changes_nothing(tmp_path, monkeypatch, locked):
    surface().export(tmp_path)
    (tmp_path / "pred.tif.aux.xml").write_text("<PAMDataset/>")
    before = contents(tmp_path)

    def replace(source, target):
        if locked in (Path(source).name, Path(target).name):
            raise PermissionError
        REPLACE(source, target)

    monkeypatch.setattr(atomic, "_LINKS_ARE_SAFE", False)
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(InputError, match=f"{locked}, so nothing was written"):
        surface(2.0, ["pred", "rate"]).export(tmp_path)
    assert contents(tmp_path) == before


def test_old_files_that_cannot_be_put_back_are_kept_and_named(tmp_path, monkeypatch):
    surface().to_geotiff(tmp_path / "a.tif")
    old = (tmp_path / "a.tif").read_bytes()

    def once(source, target):
        monkeypatch.setattr(os, "replace", lambda *_: os.stat(tmp_path / "absent"))
        REPLACE(source, target)

    monkeypatch.setattr(os, "replace", once)
    with pytest.raises(CfgeoError, match="Restore by hand: .*a.tif"):
        surface(2.0).to_geotiff(tmp_path / "a.tif")
    assert old in contents(tmp_path).values()


@pytest.mark.parametrize("name", ["pred.tif", "pred.qml", "cells.gpkg", "project.qgs", "pred.tif.ovr"])
def test_a_read_only_file_stops_an_export_even_for_an_administrator(tmp_path, name):
    (tmp_path / name).write_text("mine")
    (tmp_path / name).chmod(0o444)
    with pytest.raises(InputError, match=f"{name} is read-only"):
        surface().export(tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


@posix
def test_two_outputs_that_are_one_file_are_refused(tmp_path):
    (tmp_path / "a.qml").symlink_to("a.tif")
    with pytest.raises(InputError, match="the same file"):
        surface().to_geotiff(tmp_path / "a.tif")


@posix
def test_new_files_are_made_as_any_others_and_private_ones_stay_private(tmp_path):
    def mode(path):
        return stat.S_IMODE(path.stat().st_mode)

    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    assert {mode(file) for file in surface().export(tmp_path / "maps").parent.iterdir()} == {mode(tmp_path / "file")}
    with atomic.atomic_write(tmp_path / "new") as temporary:
        temporary.touch()
        assert mode(temporary.parent) == mode(tmp_path / "folder")  # on Windows, a file inherits from its folder
    (tmp_path / "new").chmod(0o600)
    with atomic.atomic_write(tmp_path / "new") as temporary:
        temporary.touch()
        assert mode(temporary.parent) & 0o077 == 0
    assert mode(tmp_path / "new") == 0o600


def test_what_an_earlier_export_left_is_named_and_kept(tmp_path, monkeypatch):
    cell_model().predict_grid(500, layers=["pred", "rate"]).export(tmp_path)
    surface(names=["band"]).to_geotiff(tmp_path / "mine.tif")
    (tmp_path / "broken.tif").touch()
    (tmp_path / "broken.qml").touch()
    (tmp_path / "elevation.tif").touch()
    with pytest.warns(CfgeoWarning, match="holds rate.tif, the layer coefficients of cells.gpkg, the layer scales of"):
        surface(names=["pred", "my/own"]).export(tmp_path)
    with pytest.warns(CfgeoWarning, match="holds my_own.tif, rate.tif from an earlier export"):
        cell_model().predict_grid(500, layers="pred").export(tmp_path)
    monkeypatch.setattr("cfgeo._io.write.export.MAX_EXPORTED_CELLS", 1)
    with pytest.warns(CfgeoWarning) as caught:
        surface(names=["pred", "my/own", "rate"]).export(tmp_path)
    assert "holds cells.gpkg from" in str(caught[-1].message)


def test_the_same_export_again_is_quiet(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", CfgeoWarning)
        for _ in range(2):
            cell_model().predict_grid(500, layers="pred").export(tmp_path)
