"""Places that cannot be meant: (0, 0), the wrong unit, contradicted coordinates and an undefined CRS."""

import geopandas as gpd
import numpy as np
import pytest
from pyproj import CRS

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._geo.crs import choose_crs
from cfgeo._geo.origin import at_origin
from cfgeo._io.read.contradictions import warn_if_contradicted

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

KENYA = (34, -4, 40, 4)
UTM = (500e3, 5000e3, 520e3, 5020e3)


def scatter(bounds, crs, zeros=0, unit=1):
    rng = np.random.default_rng(0)
    xy = rng.uniform(bounds[:2], bounds[2:], (100, 2)) / unit
    xy[:zeros] = 0
    return gpd.GeoDataFrame({"v": rng.normal(size=100)}, geometry=gpd.points_from_xy(*xy.T, crs=crs))


def found_at_origin(sites, crs):
    return int(at_origin(site_coordinates(sites.geometry, CRS(crs)), CRS(crs), sites.crs).sum())


@pytest.mark.parametrize("zeros", [1, 30, 80, 100])
def test_any_number_of_rows_at_the_origin(zeros):
    assert found_at_origin(scatter(KENYA, 4326, zeros), 32637) == zeros
    assert found_at_origin(scatter((-15, -20, 30, 20), 4326, zeros), 3857) == zeros  # amid the others
    assert found_at_origin(scatter(KENYA, 4326, zeros).to_crs(32637), 32637) == zeros
    assert found_at_origin(scatter(UTM, 32632, zeros), 32632) == zeros


@pytest.mark.parametrize(("crs", "step"), [(4326, 1), (27700, 500)])
def test_the_node_of_a_grid_is_no_slip(crs, step):
    x, y = np.tile(np.mgrid[:6, :6].reshape(2, -1) * step, 4)
    assert found_at_origin(gpd.GeoSeries.from_xy(x, y, crs=crs), 3857 if crs == 4326 else crs) == 0


def test_nor_is_the_peg_of_a_survey():
    assert found_at_origin(scatter((-50, -50, 50, 50), 6677, 1), 6677) == 0


def test_a_fit_names_them_once_by_their_rows_in_the_file(tmp_path):
    sites = scatter(KENYA, 4326, 2)
    sites.assign(lon=sites.geometry.x, lat=sites.geometry.y).drop(columns="geometry").to_csv(tmp_path / "a.csv")
    with pytest.warns(CfgeoWarning, match=r"\(0, 0\).*rows 2, 3 of a.csv") as caught:
        cfgeo.fit(tmp_path / "a.csv", "v ~ 1")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("bounds", "crs"),
    [
        (UTM, 32632),
        (UTM, CRS(CRS(32632).to_wkt("WKT1_ESRI"))),
        ((300e3, 7400e3, 350e3, 7450e3), 32723),
        ((380e3, 390e3, 390e3, 400e3), 27700),
        ((-20e3, -40e3, 10e3, -20e3), 6677),
        ((4300e3, 3000e3, 4400e3, 3100e3), 3035),
    ],
)
def test_kilometres_under_a_crs_in_metres(bounds, crs):
    choose_crs(scatter(bounds, crs).geometry)
    with pytest.warns(CfgeoWarning, match="kilometres"):
        choose_crs(scatter(bounds, crs, unit=1000).geometry)


def test_a_small_area_at_the_origin_of_a_crs_is_in_metres():
    for crs in (3857, 27700, 6677, "+proj=laea +lat_0=12 +lon_0=34"):
        choose_crs(scatter((0, 0, 10_000, 10_000), crs).geometry)


def with_degrees(sites):
    degrees = sites.geometry.to_crs(4326)
    return sites.assign(Longitude=degrees.x, Latitude=degrees.y)


def test_coordinates_that_the_degrees_contradict(tmp_path):
    sites = with_degrees(scatter(UTM, 32632))
    with pytest.warns(CfgeoWarning, match="contradict.*about 4[67]. km in rows 0, 1"):
        cfgeo.fit(sites.set_crs(32633, allow_override=True), "v ~ 1")
    sites.loc[[7, 9], "Longitude"] += 6  # rows from the next zone
    sites.to_file(tmp_path / "a.gpkg")
    with pytest.warns(CfgeoWarning, match="rows 8, 10 of a.gpkg"):
        cfgeo.read(tmp_path / "a.gpkg")


def test_degrees_that_contradict_nothing():
    sites = with_degrees(scatter(UTM, 32632))
    degrees = sites[["Longitude", "Latitude"]]
    unknown = degrees.mask(degrees.index.to_series() < 70, 0, axis=0)
    for columns in (degrees.round(), degrees * 1000, (degrees - degrees.mean()) / degrees.std(), unknown):
        warn_if_contradicted(sites.assign(**columns))
    warn_if_contradicted(sites.set_geometry(sites.translate(60e3).buffer(70e3)))
    warn_if_contradicted(sites.assign(Longitude="east"))


def test_an_undefined_crs(tmp_path):
    undefined = 'LOCAL_CS["Undefined Cartesian SRS"]'
    scatter(KENYA, undefined).to_file(tmp_path / "degrees.gpkg")
    scatter(UTM, undefined).to_file(tmp_path / "metres.gpkg")
    with pytest.raises(InputError, match="undefined.*could be degrees"):
        cfgeo.read(tmp_path / "degrees.gpkg")
    with pytest.raises(InputError, match="undefined"):
        cfgeo.fit(gpd.read_file(tmp_path / "degrees.gpkg"), "v ~ 1")
    with pytest.warns(CfgeoWarning, match="taken as metres") as caught:
        cfgeo.fit(tmp_path / "metres.gpkg", "v ~ 1")
    assert len(caught) == 1
    assert cfgeo.read(tmp_path / "degrees.gpkg", crs=4326).crs == 4326


def test_new_rows_are_checked_too(tmp_path):
    model = cfgeo.fit(scatter((-3, 1, 3, 8), 4326), "v ~ 1")
    new = scatter((-3, 1, 3, 8), 4326, zeros=2)
    new.loc[5, "geometry"] = None
    new.to_file(tmp_path / "new.gpkg")
    with pytest.warns(CfgeoWarning, match=r"\(0, 0\).*rows 1, 2 of new.gpkg"):
        model.predict(tmp_path / "new.gpkg")
    with pytest.warns(CfgeoWarning, match="contradict"):
        model.predict(new[6:].assign(lon=new.geometry.y, lat=new.geometry.x))
