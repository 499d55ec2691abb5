import subprocess
import sys

import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import CRS, Geod

from cfgeo import CfgeoWarning, InputError
from cfgeo._geo.coordinates import site_coordinates
from cfgeo._geo.crs import choose_crs, scale_error
from tests.geo.helpers import scatter, squares

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

MANCHESTER = scatter(-2.6, 53.3, -2.0, 53.7, 4326)
USA = scatter(-125, 25, -67, 49, 4326)


@pytest.mark.parametrize(
    "sites, code",
    [
        (MANCHESTER.to_crs(27700), 27700),
        (MANCHESTER, 32630),
        (MANCHESTER.to_crs(3857), 32630),
        (MANCHESTER.to_crs(27700).set_crs(7405, allow_override=True), 27700),  # with a vertical datum
        (scatter(-84, 41.4, -83.3, 41.7, 4326).to_crs(3734), 32617),  # feet
        (scatter(150, -34, 151, -33, 4326), 32756),
        (USA.to_crs(5070), 5070),
    ],
)
def test_the_own_crs_is_kept_if_it_is_metric_and_otherwise_the_utm_zone_is_taken(sites, code):
    assert choose_crs(sites).to_epsg() == code


@pytest.mark.parametrize(
    "sites, limit",
    [
        (scatter(177, -19, 182, -16, 4326), 0.003),
        (scatter(172, 51, 197, 55, 4326), 0.005),
        (scatter(-180, 85, 180, 90, 4326), 0.003),
        (scatter(-180, -90, 180, -82, 4326), 0.005),
        (USA, 0.035),
    ],
    ids=["Fiji", "Aleutians", "North Pole", "South Pole", "United States"],
)
def test_distances_agree_with_the_geodesic(sites, limit):
    crs = choose_crs(sites)
    xy = site_coordinates(sites, crs)
    true = Geod(ellps="WGS84").inv(sites.x[:-1], sites.y[:-1], sites.x[1:], sites.y[1:])[2]
    assert np.abs(np.hypot(*np.diff(xy, axis=0).T) / true - 1).max() < limit
    assert "unknown" not in crs.name.lower() and "undefined" not in crs.name.lower()


def test_scale_error_of_web_mercator_is_the_secant_of_the_latitude():
    xy = site_coordinates(gpd.GeoSeries.from_xy([0], [53.5], crs=4326), CRS(3857))
    assert scale_error(xy, CRS(3857)) == pytest.approx(1 / np.cos(np.radians(53.5)) - 1, abs=0.005)


def test_large_distortion_is_reported_with_its_size():
    with pytest.warns(CfgeoWarning, match="off by up to 6[89]%"):
        assert choose_crs(MANCHESTER, 3857).to_epsg() == 3857
    with pytest.warns(CfgeoWarning, match="smaller regions"):
        choose_crs(scatter(-170, -50, 170, 60, 4326))


def test_degrees_labelled_as_metres_draw_a_warning():
    with pytest.warns(CfgeoWarning, match="look like degrees"):
        choose_crs(scatter(139, 35, 140, 36, 32654))


@pytest.mark.parametrize(
    "sites, requested, message",
    [
        (scatter(0, 0, 1, 1, None), None, "must have a CRS.*set_crs"),
        (scatter(380e3, 390e3, 390e3, 400e3, 4326), None, "look like metres.*allow_override"),
        (scatter(35, 139, 36, 140, 4326), None, "swapped"),
        (gpd.GeoSeries([None, shapely.Point()], crs=4326), None, "No row has a geometry"),
        (MANCHESTER, 4326, "in metres"),
        (MANCHESTER, 3734, "in metres"),
        (MANCHESTER, "British", "not a known CRS"),
        (scatter(50, 0, 51, 1, 4326), 32654, "outside the area"),
    ],
)
def test_bad_input_names_the_cause(sites, requested, message):
    with pytest.raises(InputError, match=message):
        choose_crs(sites, requested)


def test_sites_of_mixed_geometry():
    shapes = [
        shapely.Point(1, 2, 3),
        None,
        shapely.box(0, 0, 4, 2),
        shapely.Point(),
        shapely.LineString([(0, 0), (0, 6)]),
        shapely.Polygon(),
        shapely.Point(np.inf, 1),
    ]
    gap = [np.nan, np.nan]
    xy = site_coordinates(gpd.GeoSeries(shapes, crs=27700), CRS(27700))
    np.testing.assert_array_equal(xy, [[1, 2], gap, [2, 1], gap, [0, 3], gap, gap])


@pytest.mark.parametrize("other", [4326, 3857, 2227])
def test_sites_do_not_depend_on_the_crs_of_the_input(other):
    polygons = squares(3, 3, 20_000, 500_000, 4_100_000, 32610)
    np.testing.assert_allclose(
        site_coordinates(polygons.to_crs(other), polygons.crs), polygons.centroid.get_coordinates(), atol=0.01, rtol=0
    )


def test_a_polygon_across_the_antimeridian_has_its_site_on_it():
    polygon = gpd.GeoSeries([shapely.Polygon([(179, -17), (-179, -17), (-179, -16), (179, -16)])], crs=4326)
    site = gpd.GeoSeries.from_xy(*site_coordinates(polygon, CRS(32760)).T, crs=32760).to_crs(4326)
    assert abs(site.x[0]) == pytest.approx(180, abs=0.01)


def test_a_site_that_the_crs_cannot_express_is_merely_far_away():
    xy = site_coordinates(gpd.GeoSeries.from_xy([51], [0], crs=4326), CRS(32654))
    assert np.isfinite(xy).all() and np.abs(xy).max() > 1e7


def test_sites_need_no_rasterio():
    code = "import sys, cfgeo._geo.crs, cfgeo._geo.coordinates; sys.exit('rasterio' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
