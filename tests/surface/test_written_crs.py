"""A file reads back in the place where its contents were, or cfgeo says why not."""

import sqlite3
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import rasterio
from affine import Affine
from pyproj import CRS, Transformer

from cfgeo import CfgeoWarning, InputError, Surface
from cfgeo._io.write import geotiff_crs, gpkg_crs
from cfgeo._io.write.same_crs import same_places

X, Y = 600_000, 200_000
IN_THE_FILE = [
    "ESRI:54035",  # Equal Earth, which neither GeoTIFF's keys nor WKT 1 can express
    "IGNF:LAMB1",  # in grads from Paris
    "EPSG:2193",  # northing first
    "+proj=utm +zone=32 +ellps=intl +towgs84=-200,100,50",
    "+proj=tmerc +lat_0=49 +lon_0=-2 +k=0.9996012717 +x_0=400000 +y_0=-100000 +ellps=airy",  # nearly EPSG:27700
]
IN_A_SIDECAR = ["IGNF:MILLER", "+proj=healpix +datum=WGS84"]


def surface(crs, side=2):
    return Surface({"pred": np.ones((side, side))}, Affine(100, 0, X, 0, -100, Y), crs)


def assert_in_place(found, crs):
    ours, theirs = (Transformer.from_crs(CRS(one), 4326, always_xy=True).transform(X, Y) for one in (crs, found))
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-7)


def raster_crs(path):
    with rasterio.open(path) as raster:
        return raster.crs and raster.crs.to_wkt(version="WKT2_2019")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("crs", IN_THE_FILE)
def test_both_formats_keep_the_crs(tmp_path, crs):
    surface(crs, 300).to_geotiff(tmp_path / "a.tif")
    surface(crs).to_gpkg(tmp_path / "a.gpkg")
    assert {path.name for path in tmp_path.iterdir()} == {"a.tif", "a.qml", "a.gpkg"}
    assert_in_place(raster_crs(tmp_path / "a.tif"), crs)
    assert_in_place(pyogrio.read_info(tmp_path / "a.gpkg", layer="cells")["crs"], crs)
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and raster.overviews(1) == [2]
        assert raster.descriptions == ("pred",) and np.isnan(raster.nodata) and (raster.read() == 1).all()


@pytest.mark.parametrize("crs", IN_A_SIDECAR)
def test_a_crs_that_only_a_sidecar_can_hold_goes_there_with_a_warning(tmp_path, crs):
    with pytest.warns(CfgeoWarning, match="Keep the two together"):
        surface(crs).export(tmp_path)
    assert_in_place(raster_crs(tmp_path / "pred.tif"), crs)
    assert_in_place(pyogrio.read_info(tmp_path / "cells.gpkg", layer="cells")["crs"], crs)
    alone = (tmp_path / "pred.tif").rename(tmp_path / "alone.tif")
    assert raster_crs(alone) is None
    surface(32632).export(tmp_path)
    assert_in_place(raster_crs(tmp_path / "pred.tif"), 32632)


@pytest.mark.parametrize("answers", [[False] * 3, [True, False]], ids=["in the trials", "in the finished file"])
def test_a_geotiff_that_does_not_read_back_is_refused(tmp_path, monkeypatch, answers):
    left = iter(answers)
    monkeypatch.setattr(geotiff_crs, "same_places", lambda *_: next(left))
    with pytest.raises(InputError, match="GeoTIFF cannot hold the CRS"):
        surface(32632).to_geotiff(tmp_path / "a.tif")
    assert not list(tmp_path.iterdir())


def test_a_geopackage_that_does_not_read_back_is_refused(tmp_path, monkeypatch):
    path = surface(32632).to_gpkg(tmp_path / "a.gpkg")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "CREATE TRIGGER forget AFTER INSERT ON gpkg_geometry_columns "
            "BEGIN UPDATE gpkg_geometry_columns SET srs_id = 4326; END"
        )
    before = path.read_bytes()
    with pytest.raises(InputError, match="GeoPackage cannot hold the CRS"):
        surface(32632).to_gpkg(path, layer="more")
    monkeypatch.setattr(gpkg_crs, "same_places", lambda *_: False)
    with pytest.raises(InputError, match="GeoPackage cannot hold the CRS"):
        surface(32632).to_gpkg(path)
    assert path.read_bytes() == before


def test_utm_in_kilometres_is_not_taken_for_utm_in_metres(tmp_path):
    for zone in (32, 33):
        crs = CRS(f"+proj=utm +zone={zone} +datum=WGS84 +units=km")
        Surface({"a": [[1]]}, Affine(1, 0, 500, 0, -1, 5000), crs).to_gpkg(tmp_path / "a.gpkg", layer=f"z{zone}")
        assert crs.equals(pyogrio.read_info(tmp_path / "a.gpkg", layer=f"z{zone}")["crs"])


def test_places_are_compared_on_other_planets_and_not_at_all_without_a_globe():
    mars = "+proj=eqc +R=3396190 +lon_0="
    bounds = (0, 0, 1000, 1000)
    assert same_places(CRS(f"{mars}0"), f"{mars}1e-9", bounds) and not same_places(CRS(f"{mars}0"), f"{mars}1", bounds)
    assert not same_places(CRS(32632), 'LOCAL_CS["site",UNIT["metre",1]]', bounds)
