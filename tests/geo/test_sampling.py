"""One way to sample a raster: against GEOS's areas, and cells against the same cells as polygons."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import cfgeo
from cfgeo import InputError
from cfgeo._geo.grid import Grid
from tests.geo.helpers import CRS, cells_as_polygons, in_memory, on_cells, sample_covariates, write_raster

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning", "ignore:.*covers only a part")

TEN = Affine(10, 0, 0, 0, -10, 100)


def sampled(shapes, source, crs=CRS, categorical=False):
    geometry = gpd.GeoSeries(shapes, crs=crs)
    return sample_covariates(geometry, {"x": source}, ["x"], ["x"] * categorical)["x"].to_numpy()


def pixel_shapes(transform, shape):
    rows, columns = np.indices(shape).reshape(2, -1)
    a, b, c, d, e, f = transform[:6]
    boxes = shapely.box(columns, rows, columns + 1, rows + 1)
    return shapely.transform(boxes, lambda uv: uv @ np.array([[a, d], [b, e]]) + [c, f])


@pytest.mark.parametrize("transform", [TEN, Affine(9, 3, -20, 2, 11, -15)], ids=["north-up", "skewed, south-up"])
@pytest.mark.parametrize("block", [1024, 3])
def test_means_sums_and_modes_agree_with_geos(transform, block, monkeypatch):
    monkeypatch.setattr("cfgeo._covariates.outlines.BLOCK", block)
    rng = np.random.default_rng(0)
    values = np.where(rng.random((10, 11)) < 0.2, np.nan, rng.integers(1, 5, (10, 11)))

    def blobs(radius):
        return shapely.buffer(shapely.multipoints(rng.uniform(-10, 110, (12, 4, 2))), radius, quad_segs=2)

    shapes = shapely.difference(blobs(25), blobs(7))
    shapes[::2] = shapely.reverse(shapes[::2])
    shares = shapely.area(shapely.intersection(shapes[:, None], pixel_shapes(transform, values.shape)))
    shares /= abs(transform.determinant)
    sums = shares @ np.nan_to_num(values.ravel())
    by_class = shares @ (values.ravel()[:, None] == np.arange(5))
    with in_memory(values, transform) as raster:
        np.testing.assert_allclose(sampled(shapes, raster), sums / by_class.sum(axis=1), rtol=1e-10)
        np.testing.assert_allclose(sampled(shapes, cfgeo.summed(raster)), sums, rtol=1e-10)
        np.testing.assert_array_equal(sampled(shapes, raster, categorical=True), by_class.argmax(axis=1))


# Where a grid lies, its CRS, and the raster's: turned, on each seam of degrees and of a world map, and at a pole.
PLACES = [
    ((-2.3, 53.4), 27700, 27700),
    ((25, 65), 3035, 4326),
    ((25, 65), 4326, 3035),
    ((0, 51), 27700, "0-360"),
    ((0, 51), 4326, "0-360"),
    ((180, -17), 3460, "world"),
    ((180, -17), 3460, "ESRI:54009"),
    ((0, -90), 3031, "world"),
]


def raster_round(grid, crs, pixels_per_cell, rng):
    """A raster with gaps; unless it is global, it ends within the grid."""
    if crs in ("0-360", "world"):
        transform = Affine(2, 0, 0 if crs == "0-360" else -180, 0, -2, 90)
        shape = (90, 180)
        crs = 4326
    elif crs == "ESRI:54009":
        transform = Affine(200_000, 0, -18_100_000, 0, -200_000, 9_100_000)
        shape = (91, 181)
    else:
        west, south, east, north = cells_as_polygons(grid).to_crs(crs).total_bounds
        count = grid.width * pixels_per_cell
        transform = Affine((east - west) / count, 0, west, 0, (south - north) / count, north)
        shape = (int(0.9 * count) + 1,) * 2
    return in_memory(np.where(rng.random(shape) < 0.1, np.nan, rng.integers(1, 9, shape)), transform, crs)


@pytest.mark.parametrize(("lonlat", "grid_crs", "raster_crs"), PLACES)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 999), ratio=st.sampled_from([0.4, 1.5, 2.7, 6]), side=st.integers(1, 6))
def test_cells_equal_the_same_cells_as_polygons(lonlat, grid_crs, raster_crs, seed, ratio, side):
    rng = np.random.default_rng(seed)
    x, y = pyproj.Transformer.from_crs(4326, grid_crs, always_xy=True).transform(*lonlat)
    size = (500 if isinstance(raster_crs, int) else 150_000 * ratio) / (100_000 if grid_crs == 4326 else 1)
    west, south = np.array([x, y]) - size * side * rng.uniform(0.2, 0.8, 2)
    grid = Grid(pyproj.CRS(grid_crs), west, south + size * side, size, size, side, side)
    polygons = cells_as_polygons(grid)
    with raster_round(grid, raster_crs, ratio, rng) as raster:
        for source, categorical in ((raster, False), (cfgeo.summed(raster), False), (raster, True)):
            expected = sampled(polygons, source, grid_crs, categorical)
            np.testing.assert_allclose(on_cells(grid, source, categorical), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("crs", "transform"), [(CRS, Affine(5, 0, 0, 0, -5, 60)), (4326, Affine(-5, 0, 60, 0, 5, 0))])
@pytest.mark.parametrize("west", [-20, 1, 70])
def test_upright_cells_equal_polygons_over_many_blocks(crs, transform, west, monkeypatch):
    monkeypatch.setattr("cfgeo._covariates.upright.BLOCK", 5)
    values = np.random.default_rng(0).normal(size=(12, 12))
    values[3:8, :4] = np.nan
    grid = Grid(pyproj.CRS(crs), west, 71, 7.5, 9, 7, 9)
    with in_memory(values, transform, crs) as raster:
        for source in (raster, cfgeo.summed(raster)):
            np.testing.assert_allclose(
                on_cells(grid, source), sampled(cells_as_polygons(grid), source, crs), atol=1e-12
            )


def test_a_turned_grid_gets_the_mean_of_the_pixels_under_each_cell():
    grid = Grid(pyproj.CRS(3035), 5_150_000, 4_720_000, 700, 700, 3, 3)
    west, _, _, north = cells_as_polygons(grid).to_crs(4326).total_bounds
    transform = Affine(0.005, 0, west - 0.001, 0, -0.002, north + 0.001)
    values = np.random.default_rng(0).normal(size=(14, 14))
    pixels = gpd.GeoSeries(pixel_shapes(transform, values.shape), crs=4326).to_crs(3035).to_numpy()
    areas = shapely.area(shapely.intersection(cells_as_polygons(grid).to_numpy()[:, None], pixels))
    with in_memory(values, transform, 4326) as raster:
        np.testing.assert_allclose(on_cells(grid, raster), areas @ values.ravel() / 700**2, atol=2e-4)


def test_a_grid_that_no_spline_follows_is_reprojected_in_full(monkeypatch):
    grid = Grid(pyproj.CRS(3035), 5_150_000, 4_720_000, 700, 700, 5, 4)
    for ratio in (0.5, 3):
        with raster_round(grid, 4326, ratio, np.random.default_rng(0)) as raster, monkeypatch.context() as patch:
            smooth = on_cells(grid, raster)
            patch.setattr("cfgeo._covariates.lattice._SPLINE_ERROR", -1)
            np.testing.assert_allclose(on_cells(grid, raster), smooth, rtol=1e-6)


@pytest.mark.parametrize(("west", "columns"), [(0, 360), (-180, 360), (-180.5, 361), (-0.5, 360)])
def test_seams_join_the_ends_of_a_global_raster(west, columns):
    def wave(lon):
        return np.cos(np.radians(lon)) + np.sin(np.radians(lon))

    values = np.tile(wave(west + 0.5 + np.arange(columns)), (20, 1))
    ring = shapely.box(177, 0, -177, 6).difference(shapely.box(-170, 2, 170, 4).buffer(-5))
    split = shapely.MultiPolygon([shapely.box(177, 0, 180, 6), shapely.box(-180, 0, -177, 6)])
    shapes = [shapely.box(-3, 0, 3, 6), shapely.box(177, 0, 183, 6), ring, split, shapely.box(179.9, 0, -179.9, 0.2)]
    points = [shapely.Point(lon, 3) for lon in (0, 180, -180, 359.9, -0.2)]
    with in_memory(values, Affine(1, 0, west, 0, -1, 10), 4326) as raster:
        np.testing.assert_allclose(sampled(shapes, raster, 4326), wave([0, 180, 180, 180, 180]), atol=1e-3)
        np.testing.assert_allclose(sampled(points, raster, 4326), wave([0, 180, 180, -0.1, -0.2]), atol=1e-4)
    with in_memory(np.ones((20, columns)), Affine(1, 0, west, 0, -1, 10), 4326) as raster:
        whole = shapely.box(-180, -10, 180, 10)
        for crs in (4326, 4269):
            np.testing.assert_allclose(
                sampled([*shapes[:4], whole], cfgeo.summed(raster), crs), [36] * 4 + [7200], 1e-4
            )


def test_a_polygon_round_a_pole_and_one_that_a_world_map_tears():
    with in_memory(np.ones((180, 360)), Affine(1, 0, -180, 0, -1, 90), 4326) as raster:
        radius = gpd.GeoSeries.from_xy([0], [-87], crs=4326).to_crs(3031).y[0]
        cap = shapely.Point(0, 0).buffer(radius, quad_segs=64)
        np.testing.assert_allclose(sampled([cap], cfgeo.summed(raster), 3031), 3 * 360, rtol=1e-3)
    fiji = gpd.GeoSeries([shapely.box(178, -19, 182, -15).segmentize(0.1)], crs=4326).to_crs(3460)
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(fiji.to_crs(4326)[0])[0])
    with in_memory(np.ones((150, 350)), Affine(1e5, 0, -1.75e7, 0, -1e5, 7.5e6), 6933) as raster:
        np.testing.assert_allclose(sampled(fiji, cfgeo.summed(raster), 3460), area / 1e10, rtol=1e-3)


def test_pixels_in_degrees_weigh_as_much_as_their_ground():
    with in_memory(np.array([[1.0, 1], [0, 0]]), Affine(10, 0, 0, 0, -30, 60), 4326) as raster:
        np.testing.assert_allclose(sampled([shapely.box(0, 0, 20, 60)], raster, 4326), 1 - 0.5 / np.sin(np.pi / 3))


LOWEST = float(np.finfo("float32").min)


@pytest.mark.parametrize(
    ("dtype", "nodata", "gap", "hide"),
    [
        ("float32", -3.4e38, LOWEST, None),
        ("float32", None, LOWEST, None),
        ("float64", None, np.finfo("float64").min, None),
        ("float32", None, 9.96921e36, None),
        ("float32", -9999, np.nan, None),
        ("float32", None, np.inf, None),
        ("float64", -999.9, float(np.float32(-999.9)), None),
        ("int16", -1, -1, None),
        ("uint8", None, 9, "mask"),
        ("uint8", 9, 9, "empty mask"),
        ("uint8", None, 9, "alpha"),
        ("int16", 1, 9, "alpha"),
        ("float32", None, 9, "alpha"),
    ],
)
def test_points_polygons_and_cells_share_one_idea_of_a_gap(tmp_path, dtype, nodata, gap, hide):
    values = np.full((10, 10), 5.0)
    values[:5, :5] = values[7, 7] = gap
    bands = {None: values} | ({"alpha": 255 * (values == 5)} if hide == "alpha" else {})
    path = write_raster(tmp_path / "r.tif", bands, TEN, nodata=nodata, dtype=dtype, alpha="YES")
    if hide in ("mask", "empty mask"):
        with rasterio.open(path, "r+") as raster:
            raster.write_mask((values == 5) | (hide == "empty mask"))
    grid = Grid(pyproj.CRS(CRS), 0, 100, 50, 50, 2, 2)
    expected = [np.nan, 5, 5, 5]
    for categorical in (False, True):
        np.testing.assert_allclose(on_cells(grid, path, categorical), expected)
        np.testing.assert_allclose(sampled(cells_as_polygons(grid), path, categorical=categorical), expected)
        points = shapely.points([25, 51, 69, 100], [75, 75, 25, 0])
        np.testing.assert_allclose(sampled(points, path, categorical=categorical), expected)


def test_odd_geometry_gets_a_value_or_nan():
    bow_tie = shapely.Polygon([(0, 0), (100, 100), (100, 0), (0, 100)])
    mixed = shapely.GeometryCollection([shapely.box(0, 0, 20, 20), shapely.Point(95, 5)])
    line = shapely.LineString([(0, 50), (30, 50)])
    shapes = [bow_tie, mixed, line, None, shapely.Polygon(), shapely.box(100, 0, 200, 100)]
    with in_memory(np.tile(np.arange(10.0), (10, 1)), TEN) as raster:
        np.testing.assert_allclose(sampled(shapes, raster), [4.5, 0.5, 1, np.nan, np.nan, np.nan])
    with in_memory(np.ones((10, 10)), TEN, "+proj=ortho") as raster:
        assert np.isnan(sampled([shapely.box(170, 0, 175, 5)], raster, 4326)).all()


def test_a_mode_needs_classes_and_a_tie_goes_to_the_lowest():
    with in_memory(np.arange(4900.0)[::-1].reshape(70, 70), Affine(1, 0, 0, 0, -1, 70)) as raster:
        assert sampled([shapely.box(0, 0, 2, 2)], raster, categorical=True) == 68
        halves = [shapely.MultiPolygon([shapely.box(0, 0, 70, 20), shapely.box(0, 30, 70, 50)])] * 20
        assert (sampled(halves, raster, categorical=True) == 0).all()
        with pytest.raises(InputError, match="not classes"):
            sampled([shapely.box(0, 0, 70, 70)], raster, categorical=True)
